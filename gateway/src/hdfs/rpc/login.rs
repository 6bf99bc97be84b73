//! The start of a connection: a greeting, SASL if the caller wants it, and the caller's name.

use bytes::Bytes;
use prost::Message;
use reckonfs_common::{
    Error,
    net::{limits::MAX_HANDSHAKE_BYTES, security::Security},
};
use tokio::{
    io::AsyncWriteExt,
    net::tcp::{OwnedReadHalf, OwnedWriteHalf},
};

use super::{
    digest::{self, DigestResponse},
    frame::{self, CONTEXT_ID, SASL_ID, VERSION},
};
use crate::{
    hadoop::{
        delegation_token,
        exception::{Class, Exception},
    },
    hdfs::{
        bearer::{Bearer, Proof},
        inlet::{Inlet, Measure},
        messages::{
            rpc::{CallHeader, ClaimedUser, ConnectionContext, SaslOffer, SaslStep},
            take_delimited,
        },
    },
};

const GREETING_BYTES: usize = 7;
/// The states of a SASL step.
const SUCCESS: u32 = 0;
const NEGOTIATE: u32 = 1;
const CHALLENGE: u32 = 3;
/// An offer, a challenge and a proof.
const MAX_SASL_STEPS: usize = 3;

pub(super) async fn identify(
    security: &Security,
    inlet: &mut Inlet<OwnedReadHalf>,
    writer: &mut OwnedWriteHalf,
) -> Result<Bearer, Exception> {
    match &receive(inlet, |_| Ok(Some(GREETING_BYTES))).await?[..] {
        [b'h', b'r', b'p', b'c', VERSION, ..] => {}
        _ => {
            let message = format!("this port speaks version {VERSION} of Hadoop RPC");
            return Err(Class::VersionMismatch.because(message));
        }
    }
    let nonce = format!("{:032x}", rand::random::<u128>());
    let mut proven = None;
    for _ in 0..=MAX_SASL_STEPS {
        let frame = receive(inlet, frame::measure).await?;
        let (header, mut body) = frame::open(frame).map_err(bad_call)?;
        match header.id {
            CONTEXT_ID => {
                let context: ConnectionContext = take_delimited(&mut body).map_err(bad_call)?;
                return settle(security, proven, context.user);
            }
            SASL_ID => {
                let step = take_delimited(&mut body).map_err(bad_call)?;
                let answer;
                (answer, proven) = answer_step(security, &nonce, step)?;
                send(writer, header, &answer).await?;
            }
            _ => break,
        }
    }
    Err(Class::BadCall.because("a connection must begin with its context"))
}

/// Our next step, and the caller if it has proved itself.
fn answer_step(
    security: &Security,
    nonce: &str,
    step: SaslStep,
) -> Result<(SaslStep, Option<Proof>), Exception> {
    let answer = |state, text: Option<String>, offers| SaslStep {
        state,
        text: text.map(String::into_bytes),
        offers,
    };
    // This tells the caller to give a bare name.
    if !security.is_secure() {
        return Ok((answer(SUCCESS, None, Vec::new()), None));
    }
    let challenge = digest::challenge(nonce);
    let response = String::from_utf8_lossy(step.text.as_deref().unwrap_or_default());
    if step.state == NEGOTIATE {
        let offer = SaslOffer {
            method: "TOKEN".to_owned(),
            mechanism: "DIGEST-MD5".to_owned(),
            protocol: String::new(),
            server: digest::REALM.to_owned(),
            challenge: challenge.into_bytes(),
        };
        return Ok((answer(NEGOTIATE, None, vec![offer]), None));
    }
    if response.is_empty() {
        return Ok((answer(CHALLENGE, Some(challenge), Vec::new()), None));
    }
    let wrong = || Class::InvalidToken.because(format!("the token is not valid; {REMEDY}"));
    let response = DigestResponse::parse(&response);
    let identifier = response.identifier().ok_or_else(wrong)?;
    let public_part = delegation_token::public_part(&identifier).ok_or_else(wrong)?;
    let token = security.restore_token(public_part)?;
    let proof = response.check(nonce, &token).ok_or_else(wrong)?;
    let proven = Proof::Token(public_part.to_vec());
    proven.credentials(security)?;
    Ok((answer(SUCCESS, Some(proof), Vec::new()), Some(proven)))
}

const REMEDY: &str =
    "make a file with `reckon token hadoop`, and name it in HADOOP_TOKEN_FILE_LOCATION";

fn settle(
    security: &Security,
    proven: Option<Proof>,
    ClaimedUser { name, proxy }: ClaimedUser,
) -> Result<Bearer, Exception> {
    let (own_name, acts_as) = match proxy.is_empty() {
        true => (name, None),
        false => (proxy, Some(name)),
    };
    let proof = match proven {
        // Hadoop too goes by the token alone, whatever name comes with it.
        Some(proof) => proof,
        None if security.is_secure() => {
            return Err(Class::AccessControl.because(format!(
                "SIMPLE authentication is not enabled, as this cluster needs a token; {REMEDY}"
            )));
        }
        None => Proof::Name(own_name),
    };
    Ok(Bearer { proof, acts_as })
}

async fn receive(inlet: &mut Inlet<OwnedReadHalf>, measure: Measure) -> Result<Bytes, Exception> {
    let frame = inlet.next(measure, MAX_HANDSHAKE_BYTES).await;
    let closed = || Class::BadCall.because("the caller left before it had logged in");
    frame.map_err(bad_call)?.ok_or_else(closed)
}

async fn send(
    writer: &mut OwnedWriteHalf,
    header: CallHeader,
    step: &SaslStep,
) -> Result<(), Error> {
    let reply = frame::reply(header, &Ok(step.encode_to_vec()));
    Ok(writer.write_all(&reply).await?)
}

pub(super) fn bad_call(error: Error) -> Exception {
    Class::BadCall.because(error.to_string())
}
