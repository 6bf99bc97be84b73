use std::{fs, os::unix::fs::PermissionsExt, sync::Arc, time::Duration};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use reckonfs_base::{ErrorKind, ids::BlockId};
use reckonfs_kit::fuzz;
use tempfile::TempDir;

use super::{capability::Grant, *};

const HOUR: Duration = Duration::from_secs(3600);

fn new_secrets() -> (TempDir, Secrets) {
    let folder = tempfile::tempdir().unwrap();
    let secrets = Secrets::init(folder.path(), &[]).unwrap();
    (folder, secrets)
}

fn user(name: &str) -> Identity {
    Identity {
        name: name.to_owned(),
        groups: vec!["staff".to_owned()],
    }
}

#[test]
fn changing_any_character_of_a_token_voids_it() {
    let (_folder, secrets) = new_secrets();
    let text = secrets.issue_token(user("ann"), HOUR).unwrap().reveal();
    let verify = |text: &str| secrets.verify(&text.parse()?);
    verify(&text).unwrap();
    for (position, old) in text.char_indices() {
        let mut changed = text.clone();
        changed.replace_range(position..=position, if old == 'A' { "B" } else { "A" });
        for bad in [&changed, &text[..position]] {
            let error = verify(bad).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Unauthenticated);
            assert!(!error.to_string().contains(&text[text.len() - 20..]));
        }
    }
}

#[test]
fn a_token_ends_by_expiry_or_revocation() {
    let (_folder, mut secrets) = new_secrets();
    let issue = |lifetime| secrets.issue_token(user("ann"), lifetime).unwrap();
    let [expired, revoked, endless] = [Duration::ZERO, HOUR, Duration::MAX].map(issue);
    secrets.revoke_token(revoked.id().to_string().parse().unwrap());
    assert!(
        secrets
            .verify(&expired)
            .unwrap_err()
            .to_string()
            .contains("expired")
    );
    assert!(
        secrets
            .verify(&revoked)
            .unwrap_err()
            .to_string()
            .contains("revoked")
    );
    secrets.verify(&endless).unwrap();
    assert!(new_secrets().1.verify(&endless).is_err());
}

#[test]
fn a_token_file_is_read_however_it_was_saved() {
    let (folder, secrets) = new_secrets();
    let text = secrets.issue_token(user("ann"), HOUR).unwrap().reveal();
    let marked = format!("\u{FEFF}{text}\r\n");
    let forms = [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("\n \"{text}\" \n\n").into_bytes(),
        format!("{}\r\n{}", &text[..40], &text[40..]).into_bytes(),
    ];
    let path = folder.path().join("token");
    for form in forms {
        fs::write(&path, form).unwrap();
        assert_eq!(Token::from_file(&path).unwrap().reveal(), text);
    }
}

#[test]
fn a_capability_opens_one_block_for_one_action_until_it_expires() {
    let (folder, secrets) = new_secrets();
    let security = Security::load(folder.path()).unwrap();
    let ann = Principal::User(Arc::new(user("ann")));
    let (block, read) = (BlockId(5), Access::Read);
    let refusal = |capability: &Capability, block, access| {
        let outcome = security.check(&ann, capability, block, access);
        outcome.err().map(|error| error.kind())
    };
    let denied = Some(ErrorKind::PermissionDenied);
    let granted = security.grant(block, read);
    assert_eq!(refusal(&granted, block, read), None);
    assert_eq!(refusal(&granted, BlockId(6), read), denied);
    assert_eq!(refusal(&granted, block, Access::Write), denied);
    assert_eq!(refusal(&Capability::default(), block, read), denied);

    let keys = secrets.active();
    let mut old = Grant::sign(keys.id, &keys.capability_key(), block, read, unix_now());
    let stale = Some(ErrorKind::Unauthenticated);
    assert_eq!(refusal(&Capability(Some(old.clone())), block, read), stale);
    old.expires += 3600;
    assert_eq!(refusal(&Capability(Some(old)), block, read), denied);
}

#[test]
fn the_keys_are_private_and_never_overwritten() {
    let (folder, secrets) = new_secrets();
    let keys = folder.path().join(Secrets::KEYS_FILE);
    assert_eq!(
        fs::metadata(&keys).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert!(Secrets::init(folder.path(), &[]).is_err());
    assert!(Secrets::load(folder.path()).unwrap() == secrets);
    fs::set_permissions(&keys, fs::Permissions::from_mode(0o640)).unwrap();
    Secrets::update(folder.path(), |secrets| secrets.stage(&[])).unwrap();
    assert_eq!(
        fs::metadata(&keys).unwrap().permissions().mode() & 0o777,
        0o640
    );
    fs::set_permissions(&keys, fs::Permissions::from_mode(0o644)).unwrap();
    assert!(
        Security::load(folder.path())
            .unwrap_err()
            .to_string()
            .contains("chmod 600")
    );
}

#[test]
fn a_half_copied_keys_file_is_refused() {
    let (folder, _) = new_secrets();
    let text = read_text_file(&folder.path().join(Secrets::KEYS_FILE)).unwrap();
    for length in (0..text.len() - 1).step_by(19) {
        assert!(Secrets::parse(&text[..length]).is_err(), "{length}");
    }
}

#[tokio::test]
async fn without_secrets_only_loopback_is_allowed() {
    let allowed = async |address: &str, insecure| {
        Security::from_flags(None, insecure, &[address.parse().unwrap()]).await
    };
    for address in ["127.0.0.1", "127.8.9.1:1", "[::1]"] {
        allowed(address, false).await.unwrap();
    }
    for address in ["0.0.0.0", "[::]", "192.0.2.1"] {
        let refusal = allowed(address, false).await.unwrap_err().to_string();
        assert!(refusal.contains("--secrets") && refusal.contains("--insecure"));
        allowed(address, true).await.unwrap();
    }
}

#[test]
fn fuzz_token() {
    let (folder, secrets) = new_secrets();
    let genuine = secrets
        .issue_token(user("ann"), Duration::MAX)
        .unwrap()
        .reveal();
    let keys = fs::read(folder.path().join(Secrets::KEYS_FILE)).unwrap();
    let unspelled = BASE64_URL_SAFE_NO_PAD
        .decode(&genuine["rk1_".len()..])
        .unwrap();
    let samples = [
        genuine.clone().into_bytes(),
        unspelled,
        keys,
        secrets.authorities().into_bytes(),
    ];
    fuzz::run(samples, |bytes| {
        let as_file = text::decode(bytes);
        let spelled = format!("rk1_{}", BASE64_URL_SAFE_NO_PAD.encode(bytes));
        let Ok(token) = as_file.parse::<Token>().or_else(|_| spelled.parse()) else {
            return Secrets::parse(&as_file).is_ok() || tls::user_config(&as_file).is_ok();
        };
        assert_eq!(secrets.verify(&token).is_ok(), token.reveal() == genuine);
        true
    });
}

#[test]
fn the_keys_and_the_claims_of_tokens_are_pinned() {
    reckonfs_kit::pins::hold::<Secrets>("cluster-keys");
    reckonfs_kit::pins::hold::<super::token::Claims>("token-claims");
}
