use futures::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use reckonfs_base::ErrorKind;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_calls_of_all_sizes_share_one_connection() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let calls = (0..3000usize).map(|index| {
        let length = if index % 500 == 0 { 3 << 20 } else { index };
        let bytes = Bytes::from(vec![index as u8; length]);
        let (pool, address) = (pool.clone(), server.address.clone());
        tokio::spawn(async move { echo(&pool, &address, bytes.clone()).await.unwrap() == bytes })
    });
    assert!(join_all(calls).await.into_iter().all(Result::unwrap));
    assert_eq!(server.connections(), 1);
}

#[tokio::test]
async fn an_oversized_request_is_refused_and_the_connection_lives_on() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let bytes = vec![0; limits::MAX_USER_REQUEST_BYTES].into();
    let refusal = echo(&pool, &server.address, bytes).await.unwrap_err();
    assert!(matches!(refusal, CallError::NotSent(e) if e.kind() == ErrorKind::LimitExceeded));
    caller(&pool, &server.address).await.unwrap();
    assert_eq!(server.connections(), 1);
}

#[tokio::test]
async fn requests_past_the_limit_wait_their_turn() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let calls = (0..3 * limits::MAX_REQUESTS_IN_FLIGHT)
        .map(|_| tokio::spawn(wait(pool.clone(), server.address.clone(), PATIENCE)));
    let calls: Vec<_> = calls.collect();
    eventually(async || server.waiting() == limits::MAX_REQUESTS_IN_FLIGHT).await;
    server.state.gate.close();
    for call in calls {
        call.await.unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_handler_is_dropped_at_its_deadline() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    caller(&pool, &server.address).await.unwrap();
    let outcome = wait(
        pool.clone(),
        server.address.clone(),
        Duration::from_millis(50),
    )
    .await;
    assert!(matches!(outcome, Err(CallError::Lost(e)) if e.kind() == ErrorKind::OutcomeUnknown));
    caller(&pool, &server.address).await.unwrap();
    eventually(async || server.waiting() == 0).await;
    assert_eq!(server.connections(), 1);
}

#[tokio::test]
async fn a_frozen_connection_is_replaced_but_a_slow_call_is_not_cut() {
    let slow = Server::start(Security::insecure()).await;
    let frozen = Server::start_with_frozen_connections(Security::insecure(), 1).await;
    let pool = pool(named("ann"));
    let slow_call = tokio::spawn(wait(pool.clone(), slow.address.clone(), PATIENCE));
    eventually(async || slow.waiting() == 1).await;

    let lost = caller(&pool, &frozen.address).await.unwrap_err();
    assert!(lost.to_string().contains("silent"), "{lost}");
    caller(&pool, &frozen.address).await.unwrap();
    assert_eq!(frozen.connections(), 2);

    slow.state.gate.close();
    slow_call.await.unwrap().unwrap();
    assert_eq!(slow.connections(), 1);
}

#[tokio::test]
async fn a_call_is_lost_if_its_server_stops_and_the_next_is_not_sent() {
    let server = Server::start(Security::insecure()).await;
    let (pool, address) = (pool(named("ann")), server.address.clone());
    let call = tokio::spawn(wait(pool.clone(), address.clone(), PATIENCE));
    eventually(async || server.waiting() == 1).await;
    drop(server);
    assert!(matches!(call.await.unwrap(), Err(CallError::Lost(_))));
    // The node is named in case another test has taken the port.
    let call = |client: ProbeCaller, context| async move { client.caller(context).await };
    let next = pool.call(&address, Some(NodeId(99)), PATIENCE, call).await;
    assert!(matches!(next, Err(CallError::NotSent(_))));
}

#[tokio::test]
async fn a_slow_connect_holds_up_no_other_server() {
    let mute = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let stuck = tokio::spawn(wait(
        pool.clone(),
        mute.local_addr().unwrap().into(),
        PATIENCE,
    ));
    let held = mute.accept().await.unwrap();
    caller(&pool, &server.address).await.unwrap();
    assert!(!stuck.is_finished());
    drop(held);
    let refusal = stuck.await.unwrap().unwrap_err();
    assert!(matches!(refusal, CallError::NotSent(e) if e.kind() == ErrorKind::Unavailable));
}

#[tokio::test]
async fn the_request_id_crosses_to_the_server() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let call = |client: ProbeCaller, context| async move { client.request_id(context).await };
    let seen = RequestId(7).scope(pool.call(&server.address, None, Duration::MAX, call));
    assert_eq!(seen.await.unwrap(), Some(RequestId(7)));
}

#[tokio::test]
async fn an_unknown_method_is_refused_and_the_connection_lives_on() {
    #[tarpc::service]
    trait Newer {
        async fn echo(bytes: Bytes) -> Bytes;
        async fn caller() -> Option<String>;
        async fn request_id() -> Option<RequestId>;
        async fn wait();
        async fn task() -> Option<String>;
        async fn added();
    }
    rpc_client!(NewerCaller = NewerClient<NewerRequest, NewerResponse>);

    let server = Server::start(Security::insecure()).await;
    let pool = Pool::<NewerCaller>::new(named("ann"), Channel::Namespace);
    for _ in 0..2 {
        let call = |client: NewerCaller, context| async move { client.added(context).await };
        let refusal = pool.call(&server.address, None, PATIENCE, call).await;
        assert!(
            matches!(refusal, Err(CallError::NotSent(e)) if e.kind() == ErrorKind::Incompatible)
        );
    }
    assert_eq!(server.connections(), 1);
}

#[tokio::test]
async fn another_methods_answer_fails_the_call() {
    let any_port = "127.0.0.1:0".parse().unwrap();
    let listener = Listener::bind(&any_port, Security::insecure());
    let listener = listener.await.unwrap();
    let (address, stop) = (listener.local_address(), CancellationToken::new());
    let confused = tarpc::server::serve(|_, _: ProbeRequest| async { Ok(ProbeResponse::Wait(())) });
    let serve = move |accepted: Accepted| serve_rpc(accepted.stream, confused);
    tokio::spawn(listener.serve(LocalIdentity::new(NODE), stop.clone(), serve));
    let lost = caller(&pool(named("ann")), &address).await.unwrap_err();
    assert!(lost.to_string().contains("does not fit"), "{lost}");
    stop.cancel();
}

#[tokio::test]
async fn calls_that_were_given_up_free_their_room() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let calls = (0..limits::MAX_REQUESTS_IN_FLIGHT)
        .map(|_| tokio::spawn(wait(pool.clone(), server.address.clone(), PATIENCE)));
    let calls: Vec<_> = calls.collect();
    eventually(async || server.waiting() == calls.len()).await;
    calls.iter().for_each(|call| call.abort());
    join_all(calls).await;
    server.state.gate.close();
    caller(&pool, &server.address).await.unwrap();
    assert_eq!(server.connections(), 1);
}

#[tokio::test]
async fn a_connection_closes_with_its_pool() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let call = tokio::spawn(wait(pool, server.address.clone(), PATIENCE));
    eventually(async || server.waiting() == 1).await;
    call.abort();
    eventually(async || server.waiting() == 0).await;
}

#[tokio::test]
async fn an_oversized_length_closes_the_connection() {
    let server = Server::start(Security::insecure()).await;
    let connector = named("ann");
    let connecting = connector.connect(&server.address, None, Channel::Namespace);
    let mut stream = connecting.await.unwrap();
    stream.write_all(&u32::MAX.to_le_bytes()).await.unwrap();
    assert_eq!(stream.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn random_frames_each_get_one_reply() {
    let server = Server::start(Security::insecure()).await;
    server.state.gate.close();
    let connector = named("ann");
    let connecting = connector.connect(&server.address, None, Channel::Namespace);
    let mut stream = connecting.await.unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    for sequence in 0..500u64 {
        let header = (sequence, rng.random::<u32>(), [0u8; 8]);
        let mut body = postcard::to_stdvec(&header).unwrap();
        body.push(rng.random_range(0..6));
        body.extend((0..rng.random_range(0..12)).map(|_| rng.random::<u8>()));
        let frame = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
        stream.write_all(&frame).await.unwrap();
        let mut reply = Vec::new();
        while reply.is_empty() {
            reply.resize(stream.read_u32_le().await.unwrap() as usize, 0);
        }
        stream.read_exact(&mut reply).await.unwrap();
        assert_eq!(
            postcard::take_from_bytes::<u64>(&reply).unwrap().0,
            sequence
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn only_a_backlog_on_a_connection_is_spread_over_tasks() {
    let server = Server::start(Security::insecure()).await;
    let pool = pool(named("ann"));
    let ask = |client: ProbeCaller, context| async move { client.task(context).await };
    let task = async || {
        pool.call(&server.address, None, PATIENCE, ask)
            .await
            .unwrap()
    };
    let own = task().await;
    assert_eq!(task().await, own);
    eventually(async || {
        join_all((0..200).map(|_| task()))
            .await
            .iter()
            .any(|it| *it != own)
    })
    .await;
    assert_eq!(server.connections(), 1);
}
