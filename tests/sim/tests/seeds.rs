//! Seeds with a name. `tools/sim test` runs them, in a build that can simulate disks.

use std::process::Command;

/// Whether the run passed, and what it printed.
fn simulate(arguments: &str) -> (bool, String) {
    let mut simulator = Command::new(env!("CARGO_BIN_EXE_reckon-sim"));
    let output = simulator.args(arguments.split(' ')).output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    print!("{said}");
    (output.status.success(), said)
}

macro_rules! pass {
    ($($name:ident: $arguments:literal,)*) => {$(
        #[test]
        #[ignore = "run tools/sim test"]
        fn $name() {
            assert!(simulate($arguments).0);
        }
    )*};
}

/// Some seed must fail that passes without the bug.
fn catches(failpoints: &str) {
    let (_, said) = simulate(&format!("1 200 --until-failure --plant={failpoints}"));
    let (_, replay) = said
        .split_once("replay: tools/sim ")
        .expect("no seed has failed");
    let (seeds, _) = replay.split_once(" --plant").unwrap();
    assert!(simulate(seeds).0);
}

macro_rules! catch {
    ($($name:ident: $failpoints:literal,)*) => {$(
        #[test]
        #[ignore = "run tools/sim test"]
        fn $name() {
            catches($failpoints);
        }
    )*};
}

mod promises {
    use super::*;

    pass! {
        a_seed_gives_the_same_trace_in_two_processes: "1 4 --twice",
        failovers_keep_their_limits: "1 20 --failover",
    }
}

/// Each of these seeds has found the fault that its name denies.
mod found {
    use super::*;

    pass! {
        a_bad_disk_does_not_stop_a_writer_from_waiting_for_another_datanode: "6 6",
        a_block_of_a_lost_time_that_a_power_loss_brings_back_is_an_orphan: "253 253",
        a_put_that_meets_bad_disks_has_no_effect: "270 270",
        a_joiner_that_dies_leaves_no_bucket_that_cannot_start: "120 120",
        quotas_count_what_a_recovery_has_put_in_lost_and_found: "11 11",
        a_rewind_does_not_begin_with_a_file_that_is_yet_to_be_merged: "334 334",
        a_split_vote_does_not_hold_a_failover_up: "71 71 --failover",
        a_torn_write_beside_a_lost_folder_needs_only_consent: "22 23",
        failing_disks_are_not_corruption_and_a_rename_does_not_cancel_its_recall: "389 389",
    }
}

/// With each of these bugs planted, some seed must fail.
mod planted {
    use super::*;

    catch! {
        an_acknowledgement_before_fsync: "skip-log-fsync",
        a_skipped_revocation: "skip-revocation",
        a_rolled_back_replica_that_votes: "skip-rollback-check",
        a_damaged_log_that_passes_for_whole: "skip-log-check,skip-rollback-check",
        a_late_call_that_acts_twice: "skip-recency-check",
        file_ids_that_repeat_after_a_restore: "skip-fresh-ids",
        empty_folders_that_take_over_at_once: "skip-last-copy-check",
    }
}
