//! The envelopes of Hadoop RPC, version 9.

messages! {
    struct CallHeader {
        optional uint32 kind = 1;
        required sint32 id = 3;
        required bytes client = 4;
        required sint32 retries = 5;
    }

    struct MethodHeader {
        required string method = 1;
        required string protocol = 2;
    }

    struct ReplyHeader {
        required uint32 id = 1;
        required uint32 verdict = 2;
        required uint32 version = 3;
        optional string class = 4;
        optional string message = 5;
        optional uint32 cause = 6;
        optional bytes client = 7;
        optional sint32 retries = 8;
    }

    struct ConnectionContext {
        required message<ClaimedUser> user = 2;
    }

    struct ClaimedUser {
        required string name = 1;
        required string proxy = 2;
    }

    struct SaslStep {
        required uint32 state = 2;
        optional bytes text = 3;
        repeated message<SaslOffer> offers = 4;
    }

    struct SaslOffer {
        required string method = 1;
        required string mechanism = 2;
        required string protocol = 3;
        required string server = 4;
        required bytes challenge = 5;
    }
}
