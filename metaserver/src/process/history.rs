//! Keeps asking the control group whether the metadata has gone back, and tells it if a bucket has.

use std::time::Duration;

use reckonfs_common::{
    ErrorKind,
    ids::BucketId,
    level::Since,
    net::Channel,
    protocol::{
        control::ControlClient,
        history::{History, HistoryQuestion},
        routing::{Router, Target},
    },
};
use tokio::time::{Instant, sleep, sleep_until};

use super::Member;

const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(20);
const PAUSE_IF_OLD: Duration = Duration::from_secs(1);

pub async fn follow(member: &Member) {
    let map_cache = &member.map_cache;
    let router = Router::<ControlClient>::new(map_cache.clone(), Channel::Control);
    let (mut seen, mut forgetful) = (0, None);
    loop {
        let began = Instant::now();
        let ask = |client: ControlClient, context, _| {
            let question = HistoryQuestion {
                from: member.profile().node,
                known: map_cache.versions(),
                seen,
                forgetful,
            };
            async move { client.history(context, Since, question).await }
        };
        match router
            .call(Target::Bucket(BucketId::CONTROL), PATIENCE, ask)
            .await
        {
            // A halt must not end here before the map with the new generation has come.
            Ok(history) if history.cluster_map > map_cache.cluster_map().version => {}
            Ok(history) => {
                let generation = history.testimony.generation;
                seen = history.serial;
                let bucket = member.namespace.hear_history(history).await;
                forgetful = bucket.map(|bucket| (generation, bucket));
            }
            // A 0.1.0 primary gathers no evidence.
            Err(error) if error.kind() == ErrorKind::Incompatible => {
                member.namespace.hear_history(History::default()).await;
                sleep(PAUSE_IF_OLD).await;
            }
            Err(_) => {}
        }
        sleep_until(began + PAUSE).await;
    }
}
