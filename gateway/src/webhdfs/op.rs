//! The operations of WebHDFS that the gateway knows.

use axum::http::Method;

use crate::{
    hadoop::exception::{Class, Exception},
    http::{Parameters, invalid_parameter},
};

macro_rules! operations {
    ($($method:ident: $($op:ident = $name:literal),+;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Op { $($($op,)+)+ }

        impl Op {
            pub const ALL: &[Self] = &[$($(Self::$op,)+)+];

            pub fn name(self) -> &'static str {
                match self { $($(Self::$op => $name,)+)+ }
            }

            pub fn method(self) -> Method {
                match self { $($(Self::$op)|+ => Method::$method,)+ }
            }
        }
    };
}

operations! {
    GET:
        GetFileStatus = "GETFILESTATUS",
        Open = "OPEN",
        ListStatus = "LISTSTATUS",
        ListStatusBatch = "LISTSTATUS_BATCH",
        GetFileBlockLocations = "GETFILEBLOCKLOCATIONS",
        GetBlockLocations = "GET_BLOCK_LOCATIONS",
        GetFileLinkStatus = "GETFILELINKSTATUS",
        GetLinkTarget = "GETLINKTARGET",
        GetContentSummary = "GETCONTENTSUMMARY",
        GetQuotaUsage = "GETQUOTAUSAGE",
        GetFileChecksum = "GETFILECHECKSUM",
        CheckAccess = "CHECKACCESS",
        GetXattrs = "GETXATTRS",
        ListXattrs = "LISTXATTRS",
        GetHomeDirectory = "GETHOMEDIRECTORY",
        GetTrashRoot = "GETTRASHROOT",
        GetTrashRoots = "GETTRASHROOTS",
        GetServerDefaults = "GETSERVERDEFAULTS",
        GetStatus = "GETSTATUS",
        GetDelegationToken = "GETDELEGATIONTOKEN",
        GetAclStatus = "GETACLSTATUS",
        GetSnapshotDiff = "GETSNAPSHOTDIFF",
        GetSnapshotDiffListing = "GETSNAPSHOTDIFFLISTING",
        GetSnapshotList = "GETSNAPSHOTLIST";
    PUT:
        Create = "CREATE",
        Mkdirs = "MKDIRS",
        Rename = "RENAME",
        SetPermission = "SETPERMISSION",
        SetOwner = "SETOWNER",
        SetTimes = "SETTIMES",
        SetReplication = "SETREPLICATION",
        SetQuota = "SETQUOTA",
        SetXattr = "SETXATTR",
        RemoveXattr = "REMOVEXATTR",
        RenewDelegationToken = "RENEWDELEGATIONTOKEN",
        CancelDelegationToken = "CANCELDELEGATIONTOKEN",
        CreateSymlink = "CREATESYMLINK",
        SetAcl = "SETACL",
        ModifyAclEntries = "MODIFYACLENTRIES",
        RemoveAclEntries = "REMOVEACLENTRIES",
        RemoveDefaultAcl = "REMOVEDEFAULTACL",
        RemoveAcl = "REMOVEACL",
        CreateSnapshot = "CREATESNAPSHOT",
        RenameSnapshot = "RENAMESNAPSHOT";
    POST:
        Append = "APPEND",
        Concat = "CONCAT",
        Truncate = "TRUNCATE";
    DELETE:
        Delete = "DELETE",
        DeleteSnapshot = "DELETESNAPSHOT";
}

impl Op {
    pub fn of(method: &Method, query: &Parameters) -> Result<Self, Exception> {
        let Some(name) = query.get("op") else {
            return Err(Class::Unsupported.because("the parameter \"op\" is missing"));
        };
        match Self::ALL
            .iter()
            .find(|op| op.name().eq_ignore_ascii_case(name))
        {
            Some(&op) if op.method() == method => Ok(op),
            Some(op) => {
                let why = format!(
                    "{} needs the method {}, not {method}",
                    op.name(),
                    op.method()
                );
                Err(invalid_parameter("op", why))
            }
            None => Err(invalid_parameter(
                "op",
                format!("{name:.80} is unknown to ReckonFS"),
            )),
        }
    }

    /// Whether it takes two steps, of which HDFS sends the second to a DataNode.
    pub fn redirects(self) -> bool {
        matches!(
            self,
            Self::Open | Self::Create | Self::Append | Self::GetFileChecksum
        )
    }
}
