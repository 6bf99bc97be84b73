//! The bytes of every call are pinned, and no bytes make a decoder panic.

use reckonfs_kit::{fuzz, pins::hold_service};

use crate::{audit::*, cluster::*, control::*, datanode_control::*, ledger::*, namespace::*};

#[test]
fn the_services_are_pinned() {
    hold_service::<AuditServiceRequest, AuditServiceResponse>("audit");
    hold_service::<ClusterServiceRequest, ClusterServiceResponse>("cluster");
    hold_service::<ControlServiceRequest, ControlServiceResponse>("control");
    hold_service::<LedgerServiceRequest, LedgerServiceResponse>("ledger");
    hold_service::<MembershipServiceRequest, MembershipServiceResponse>("membership");
    hold_service::<NamespaceServiceRequest, NamespaceServiceResponse>("namespace");
}

#[test]
fn fuzz_wire() {
    fuzz::run_kinds(&[
        fuzz::kind::<AuditServiceRequest>(),
        fuzz::kind::<AuditServiceResponse>(),
        fuzz::kind::<ClusterServiceRequest>(),
        fuzz::kind::<ClusterServiceResponse>(),
        fuzz::kind::<ControlServiceRequest>(),
        fuzz::kind::<ControlServiceResponse>(),
        fuzz::kind::<LedgerServiceRequest>(),
        fuzz::kind::<LedgerServiceResponse>(),
        fuzz::kind::<MembershipServiceRequest>(),
        fuzz::kind::<MembershipServiceResponse>(),
        fuzz::kind::<NamespaceServiceRequest>(),
        fuzz::kind::<NamespaceServiceResponse>(),
    ]);
}
