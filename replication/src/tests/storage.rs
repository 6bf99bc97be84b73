use std::{sync::Arc, time::Duration};

use futures::future::join_all;
use openraft::{
    RaftLogReader, StorageError,
    entry::RaftEntry,
    storage::{RaftLogStorage, RaftLogStorageExt},
    testing::log::{StoreBuilder, Suite},
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use reckonfs_common::{ErrorKind, ids::NodeId, level::ClusterLevel, protocol::refusal::Refusal};
use tempfile::TempDir;

use super::rig::{Change, GROUP, KeyValues, Rig, folder_bytes, has, put, wait_for};
use crate::{
    MemoryStore, Store, StoreView,
    group_records::GroupRecords,
    health::HostHealth,
    log::{GroupLog, GroupRecord, Log},
    state::{self, GroupState, RaftMachine, Tables},
    types::{Entry, LogId, Types, Vote},
};

fn record(stay: u32) -> GroupRecord {
    GroupRecord {
        group: GROUP,
        stay,
        held: true,
        vote: None,
        floor: None,
    }
}

/// Gives each of the suite's cases a new group on one shared log and database.
struct Stores {
    log: Log,
    tables: Arc<Tables>,
    cached: bool,
}

impl StoreBuilder<Types, GroupLog, RaftMachine> for Stores {
    async fn build(&self) -> Result<((), GroupLog, RaftMachine), StorageError<Types>> {
        let record = record(rand::random());
        let log = GroupLog::open(self.log.clone(), record, Arc::default()).await;
        let log = log.unwrap();
        let log = if self.cached {
            log
        } else {
            log.without_cache()
        };
        let load = state::load::<KeyValues>;
        let state = GroupState::open(GROUP, record.region(), self.tables.clone(), load);
        Ok(((), log, RaftMachine(Arc::new(state.unwrap()))))
    }
}

async fn run_openraft_suite(cached: bool) {
    let dir = TempDir::new().unwrap();
    let health = HostHealth::new(dir.path().into());
    let stores = Stores {
        log: Log::open(
            &dir.path().join("log"),
            ClusterLevel::default(),
            health.clone(),
        )
        .unwrap(),
        tables: Tables::open(&dir.path().join("tables"), crate::LEAST_CACHE_BYTES, health).unwrap(),
        cached,
    };
    Suite::test_all(stores).await.unwrap();
}

#[tokio::test]
async fn stores_pass_the_openraft_suite_from_memory_and_from_disk() {
    tokio::join!(run_openraft_suite(true), run_openraft_suite(false));
}

#[tokio::test]
async fn appends_truncations_and_cuts_survive_reopening() {
    let dir = TempDir::new().unwrap();
    let mut random = StdRng::seed_from_u64(1);
    let (mut expected, mut purged, mut term) = (Vec::<LogId>::new(), None, 1);
    for _ in 0..25 {
        let shared = Log::open(
            dir.path(),
            ClusterLevel::default(),
            HostHealth::new(dir.path().into()),
        )
        .unwrap();
        let log = GroupLog::open(shared.clone(), record(1), Arc::default());
        let mut log = log.await.unwrap();
        for _ in 0..4 {
            let last = expected.last().copied().or(purged);
            let state = log.get_log_state().await.unwrap();
            assert_eq!(
                (state.last_purged_log_id, state.last_log_id),
                (purged, last)
            );
            let entries = log.try_get_log_entries(..).await.unwrap();
            assert!(entries.iter().map(|entry| &entry.log_id).eq(&expected));

            let next = last.map_or(0, |last| last.index + 1);
            let place = random.random_range(0..=expected.len());
            match random.random_range(0..4) {
                0 => {
                    expected.truncate(place);
                    let last = expected.last().copied().or(purged);
                    log.truncate_after(last).await.unwrap();
                    term += 1;
                }
                1 => {
                    let beyond = LogId::new_term_index(term, next + 3);
                    let through = expected.get(place).copied().unwrap_or(beyond);
                    expected.retain(|id| id.index > through.index);
                    purged = Some(through);
                    log.purge(through).await.unwrap();
                }
                _ => {
                    let ids = (next..next + 3).map(|index| LogId::new_term_index(term, index));
                    expected.extend(ids.clone());
                    log.blocking_append(ids.map(Entry::new_blank))
                        .await
                        .unwrap();
                }
            }
        }
        shared.close().await;
    }
}

fn scan(store: &dyn StoreView, start: &str, end: &[u8], limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut seen = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        seen.push((key.to_vec(), value.to_vec()));
        Ok(seen.len() < limit)
    };
    store.scan(start.as_bytes(), end, &mut visit).unwrap();
    seen
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_match_a_plain_map_through_checkpoints_and_restarts() {
    let mut rig = Rig::found(1).await;
    let mut random = StdRng::seed_from_u64(2);
    let mut model = MemoryStore::default();
    for step in 1..=600_u32 {
        let mut key = || format!("{:02}", random.random_range(0..40));
        let (key, start, end) = (key(), key(), key());
        let group = rig.group(1);
        let existed = model.get(key.as_bytes()).unwrap().is_some();
        let change = if random.random_bool(0.6) {
            model.put(key.clone().into(), step.to_le_bytes().into());
            Change::Put(key, step.to_le_bytes().to_vec().into())
        } else {
            model.delete(key.clone().into());
            Change::Delete(key)
        };
        assert_eq!(group.propose(&change).await.unwrap(), existed);
        for (end, limit) in [(end.as_bytes(), 5), (&[0xFF, 0xFF], 100)] {
            let found = group.read(|_, store| scan(store, &start, end, limit));
            assert_eq!(found, scan(&model, &start, end, limit), "step {step}");
        }
        if step % 170 == 0 {
            rig.stop(1).await;
            rig.start(1).await;
        } else if step % 30 == 0 {
            // In the background, so that some steps meet a checkpoint half done.
            tokio::spawn(async move { group.checkpoint().await });
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn deleted_keys_and_removed_groups_give_their_space_back() {
    let rig = Rig::found(1).await;
    let (group, tables) = (rig.group(1), rig.dir(1).join("tables/keyspaces"));
    let noise = || rand::random::<[u8; 512]>().to_vec().into();
    let fill = || (0..2000).map(|key| group.propose(&Change::Put(key.to_string(), noise())));
    join_all(fill()).await;
    group.checkpoint().await.unwrap();
    assert!(folder_bytes(&tables) > 1_000_000);

    join_all((1..2000).map(|key| group.propose(&Change::Delete(key.to_string())))).await;
    group.checkpoint().await.unwrap();
    let shrunk = async || (folder_bytes(&tables) < 200_000).then_some(());
    wait_for("the table to shrink", shrunk).await;
    assert!(has(&group, "0") && !has(&group, "1"));

    join_all(fill()).await;
    group.checkpoint().await.unwrap();
    rig.host(1).remove_group(GROUP).await.unwrap();
    wait_for("the table to go", shrunk).await;
    assert!(group.read(|_, store| store.get(b"0")).is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_stops_growing() {
    let mut rig = Rig::found(1).await;
    let (group, log) = (rig.group(1), rig.dir(1).join("raft"));
    let change = Change::Put("same".into(), vec![7; 256 << 10].into());
    let write = async |count| {
        for _ in 0..count {
            group.propose(&change).await.unwrap();
        }
    };
    write(800).await;
    // A cut takes a few ticks, in which a fast disk writes all of that. The group stays busy.
    wait_for("a cut of the log", async || {
        write(2).await;
        (folder_bytes(&log) < 150 << 20).then_some(())
    })
    .await;
    rig.write(put("last")).await;
    rig.stop(1).await;
    rig.start(1).await;
    assert!(has(&rig.group(1), "same") && has(&rig.group(1), "last"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pause_gives_a_cut_that_another_cluster_can_start_from() {
    let source = Rig::found(1).await;
    let group = source.group(1);
    source.write(put("before")).await;
    let pause = group.pause_writes(Duration::from_secs(600)).await.unwrap();
    let during = tokio::spawn(async move { group.propose(&put("during")).await });
    let mut export = pause.export().await.unwrap();
    assert!(pause.resume().await);
    during.await.unwrap().unwrap();
    let records = export.next_chunk().await.unwrap().unwrap();
    assert_eq!(export.next_chunk().await.unwrap(), None);

    let mut rig = Rig::empty();
    let host = rig.open_host(1).await.unwrap();
    let twice = [records.clone(), records.clone()].concat();
    let refused = host.import(GROUP, 1, twice.into_iter().map(Ok)).await;
    assert_eq!(refused.unwrap_err().kind(), ErrorKind::Corrupt);
    let records = records.into_iter().map(Ok);
    host.import(GROUP, export.term(), records).await.unwrap();
    host.shutdown().await;
    rig.start(1).await;
    rig.start(2).await;
    assert!(rig.group(1).confirm_primary().await.unwrap() > export.term());
    rig.set_members(&[1, 2]).await;
    rig.converge(&[1, 2]).await;
    assert!(has(&rig.group(2), "before") && !has(&rig.group(2), "during"));
    assert_eq!(rig.group(2).members().voters, [NodeId(1), NodeId(2)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pause_that_runs_out_says_so() {
    let rig = Rig::found(1).await;
    let pause = rig.group(1).pause_writes(Duration::ZERO).await.unwrap();
    rig.write(put("meanwhile")).await;
    assert!(!pause.resume().await);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_oversized_command_is_refused() {
    let rig = Rig::found(1).await;
    let change = Change::Put("big".into(), vec![0; 17 << 20].into());
    let refusal = rig.group(1).propose(&change).await.unwrap_err();
    assert!(matches!(refusal, Refusal::Failed(error) if error.kind() == ErrorKind::LimitExceeded));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replica_that_stops_between_its_first_vote_and_its_first_entry_starts_again() {
    let mut rig = Rig::empty();
    rig.start(1).await;
    rig.stop(1).await;
    let (folder, health) = (rig.dir(1).join("raft"), HostHealth::new(rig.dir(1)));
    let log = Log::open(&folder, ClusterLevel::default(), health).unwrap();
    let record = GroupRecords::load(log.clone()).await.unwrap().of(GROUP);
    let group = GroupLog::open(log.clone(), record, Arc::default()).await;
    let vote = Vote::new_committed(1, 2);
    group.unwrap().save_vote(&vote).await.unwrap();
    log.close().await;
    rig.start(1).await;
    assert_eq!(rig.host(1).stored_groups(), [GROUP]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_group_that_has_lost_its_table_is_refused() {
    let rig = Rig::empty();
    let host = rig.open_host(1).await.unwrap();
    let record = (b"key".to_vec(), b"value".to_vec());
    host.import(GROUP, 1, [Ok(record)].into_iter())
        .await
        .unwrap();
    host.shutdown().await;
    drop(host);
    std::fs::remove_dir_all(rig.dir(1).join("tables")).unwrap();
    let error = rig.open_host(1).await.err().unwrap();
    assert!(error.to_string().contains("is gone"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn half_a_folder_is_refused_and_left_whole() {
    let mut rig = Rig::found(1).await;
    rig.write(put("kept")).await;
    rig.group(1).checkpoint().await.unwrap();
    rig.stop(1).await;
    let aside = rig.dir(1).join("aside");
    for half in ["raft", "tables"].map(|name| rig.dir(1).join(name)) {
        std::fs::rename(&half, &aside).unwrap();
        let error = rig.open_host(1).await.err().unwrap();
        assert!(error.to_string().contains("is gone"), "{error}");
        std::fs::rename(&aside, &half).unwrap();
    }
    rig.start(1).await;
    assert!(has(&rig.group(1), "kept"));
}
