//! Damage in the log and in the tables.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
};

use super::rig::{Change, Rig, copy_folder, has, put, wait_for};
use crate::{folders::ReadFrom, state::check};

fn log_file(rig: &Rig, node: u64) -> PathBuf {
    rig.dir(node).join("raft/0000000000000001.raftlog")
}

fn flip(path: &Path, place: impl FnOnce(&[u8]) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let at = place(&bytes);
    bytes[at] ^= 1;
    fs::write(path, bytes).unwrap();
}

fn place_of(word: &str) -> impl FnOnce(&[u8]) -> usize {
    move |bytes| {
        let mut windows = bytes.windows(word.len());
        windows.position(|it| it == word.as_bytes()).unwrap()
    }
}

fn run_of(rig: &Rig, node: u64) -> PathBuf {
    let table = rig.group(node).replica().state.table_path().unwrap();
    let runs = check::runs(&table, ReadFrom::Cache).unwrap().into_iter();
    let paths = runs.map(|it| it.path);
    paths.max_by_key(|it| it.metadata().unwrap().len()).unwrap()
}

fn tear(rig: &Rig, node: u64) {
    let mut log = File::options()
        .append(true)
        .open(log_file(rig, node))
        .unwrap();
    log.write_all(&[0, 0, 0, 0, 0, 1, 0, 0, 0, 0]).unwrap();
}

/// Servers 1 and 2 have acknowledged "late", server 3 has not, and none runs.
async fn with_a_straggler() -> Rig {
    let mut rig = Rig::found(3).await;
    rig.write(put("early")).await;
    rig.converge(&[1, 2, 3]).await;
    rig.stop(3).await;
    rig.write(put("late")).await;
    rig.stop(1).await;
    rig.stop(2).await;
    rig
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_log_waits_for_the_replica_that_shared_its_last_write() {
    let mut rig = with_a_straggler().await;
    flip(&log_file(&rig, 2), place_of("late"));
    rig.start(2).await;
    rig.start(3).await;
    rig.says(2, "wait to hear from").await;
    rig.says(2, "0000000000000001.raftlog is damaged").await;
    assert!(!rig.group(2).replica().may_campaign());
    assert!(rig.group(3).confirm_primary().await.is_err());

    rig.stop(2).await;
    rig.start(2).await;
    rig.says(2, "wait to hear from").await;
    rig.start(1).await;
    rig.write(put("mended")).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(has(&rig.group(2), "late") && has(&rig.group(3), "late"));
    rig.host(2).review(true).await.unwrap();
    rig.says(2, "has been mended").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operator_can_let_a_damaged_replica_go_on() {
    let mut rig = with_a_straggler().await;
    fs::remove_dir_all(rig.dir(2).join("raft")).unwrap();
    rig.start(2).await;
    rig.start(3).await;
    rig.says(2, "accept-loss").await;
    fs::write(rig.dir(2).join("accept-loss"), "").unwrap();
    rig.write(put("anyway")).await;
    rig.converge(&[2, 3]).await;
    rig.host(2).review(true).await.unwrap();
    rig.says(2, "may have been lost").await;
    assert!(has(&rig.group(2), "early") && !rig.dir(2).join("accept-loss").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn consent_gives_up_nothing_that_a_running_replica_has() {
    let mut rig = with_a_straggler().await;
    for node in [2, 3] {
        fs::remove_dir_all(rig.dir(node).join("raft")).unwrap();
        fs::write(rig.dir(node).join("accept-loss"), "").unwrap();
    }
    rig.start(1).await;
    rig.start(2).await;
    rig.start(3).await;
    rig.write(put("after")).await;
    rig.converge(&[1, 2, 3]).await;
    assert!((1..=3).all(|node| has(&rig.group(node), "late")));
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_that_are_torn_everywhere_need_no_operator() {
    let mut rig = with_a_straggler().await;
    for node in 1..=3 {
        tear(&rig, node);
        rig.start(node).await;
    }
    rig.write(put("after")).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(has(&rig.group(3), "late"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_log_tells_damage_from_a_torn_write() {
    let mut rig = Rig::found(1).await;
    for key in ["first", "second", "third", "fourth"] {
        rig.write(put(key)).await;
    }
    rig.stop(1).await;
    let (log, sound) = (log_file(&rig, 1), rig.dir(2));
    copy_folder(&rig.dir(1), &sound);
    let length = log.metadata().unwrap().len();
    let cut = || File::options().write(true).open(&log)?.set_len(length / 2);
    let forget_reach = || fs::remove_file(rig.dir(1).join("raft/reach")).unwrap();
    let accidents: [&dyn Fn(); 5] = [
        &|| flip(&log, place_of("fourth")),
        &|| flip(&log, |_| 3),
        &|| cut().unwrap(),
        &|| fs::remove_file(rig.dir(1).join("raft/0000000000000001.rewrite")).unwrap(),
        &|| (forget_reach(), flip(&log, place_of("second"))).1,
    ];
    for accident in accidents {
        accident();
        let refusal = rig.open_host(1).await.err().unwrap().to_string();
        assert!(
            refusal.contains("damage") && refusal.contains("01.r"),
            "{refusal}"
        );
        copy_folder(&sound, &rig.dir(1));
    }

    tear(&rig, 1);
    rig.start(1).await;
    rig.says(1, "torn or damaged").await;
    assert!(has(&rig.group(1), "fourth"));
    rig.stop(1).await;

    flip(&log, place_of("third"));
    fs::write(rig.dir(1).join("accept-loss"), "").unwrap();
    rig.start(1).await;
    rig.write(put("fifth")).await;
    assert!(has(&rig.group(1), "second") && !has(&rig.group(1), "third"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_sound_table_mends_two() {
    let mut rig = Rig::found(3).await;
    rig.write(put("kept")).await;
    rig.converge(&[1, 2, 3]).await;
    for node in 1..=3 {
        rig.group(node).checkpoint().await.unwrap();
    }
    let (run, catalog) = (run_of(&rig, 1), check::catalog(&rig.dir(2).join("tables")));
    for node in 1..=3 {
        rig.stop(node).await;
    }
    flip(&run, |bytes| bytes.len() / 2);
    flip(&catalog.join("current"), |_| 0);
    for node in 1..=3 {
        rig.start(node).await;
    }
    rig.write(put("new")).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(has(&rig.group(1), "kept") && has(&rig.group(2), "kept"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_table_is_refused_and_left_in_place() {
    let mut rig = Rig::found(1).await;
    rig.write(put("kept")).await;
    rig.group(1).checkpoint().await.unwrap();
    let run = run_of(&rig, 1);
    rig.stop(1).await;
    let (current, aside) = (run.ancestors().nth(2).unwrap().join("current"), rig.dir(2));
    flip(&run, |_| 40);
    let refusal = rig.open_host(1).await.err().unwrap().to_string();
    assert!(refusal.contains(run.to_str().unwrap()), "{refusal}");
    flip(&run, |_| 40);
    fs::rename(&current, &aside).unwrap();
    let refusal = rig.open_host(1).await.err().unwrap().to_string();
    assert!(refusal.contains("current is gone"), "{refusal}");
    fs::rename(&aside, &current).unwrap();

    for worthless in ["version", "starts", "0.jnl"] {
        fs::write(rig.dir(1).join("tables").join(worthless), "scribbled on").unwrap();
    }
    rig.start(1).await;
    assert!(has(&rig.group(1), "kept"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_that_meets_damage_has_the_replica_mended() {
    let mut rig = Rig::found(3).await;
    rig.write(put("kept")).await;
    rig.converge(&[1, 2, 3]).await;
    let group = rig.group(1);
    rig.write(Change::Put("large".into(), noise())).await;
    let applied = async || has(&group, "large").then_some(());
    wait_for("the write", applied).await;
    group.checkpoint().await.unwrap();
    flip(&run_of(&rig, 1), |_| 1000);
    assert!(group.read(|_, store| store.get(b"large")).is_err());
    assert!(rig.mend(1).await.contains("damaged"));
    rig.write(put("new")).await;
    rig.converge(&[1, 2, 3]).await;
    assert!(has(&rig.group(1), "large"));
}

fn noise() -> bytes::Bytes {
    (0..20_000).map(|_| rand::random::<u8>()).collect()
}
