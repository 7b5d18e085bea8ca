//! Logging in to the broker, without a secret reaching any log or status.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nkeys::KeyPair;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::rig::{ITEMS, Member, Rig, run};
use crate::harness::{Kind, Sidecar, certificate};

on_masters!([postgres]: by_password_over_tls, by_credentials_file);

/// Starts two members with `config`, and returns all that they tell anybody.
fn all_that_is_told(rig: &Rig, config: &str) -> String {
    let config = format!("log = 'trace'\n{config}");
    let members = [(); 2].map(|()| {
        let member = Member(Sidecar::at(&rig.master, &rig.master.url, &config));
        member.await_following();
        member
    });
    rig.master.sql("UPDATE item SET n = n + 1");
    rig.await_items(&members[1]);
    String::from_iter(members.iter().map(|member| member.log() + &member.status().to_string()))
}

async fn by_password_over_tls(kind: Kind) {
    let rig = Rig::new(kind, ITEMS);
    certificate(&rig.nats.directory);
    rig.nats.stop(Signal::INT);
    rig.nats.configure(
        "tls { cert_file: cert.pem, key_file: key.pem, ca_file: ca.pem, verify: true }
         authorization { user: app, password: \"hunter,2\" }",
        "",
    );
    rig.nats.start();

    let file = |name: &str| json!(rig.nats.directory.join(name));
    let url =
        |password: &str| format!("fleet = 'tls://app:{password}@localhost:{}'\n", rig.nats.port);
    let authority = format!("fleet_tls_ca = {}\n", file("ca.pem"));
    let identity =
        format!("fleet_tls_cert = {}\nfleet_tls_key = {}\n", file("cert.pem"), file("key.pem"));

    let mut told = all_that_is_told(&rig, &format!("{}{authority}{identity}", url("hunter%2C2")));
    for (config, cause) in [
        (format!("{}{authority}{identity}", url("hunter3")), "authorization"),
        (format!("{}{identity}", url("hunter%2C2")), "certificate"),
    ] {
        let (code, printed) = run("check", &rig.master.url, &config);
        assert!(code == 1 && printed.to_lowercase().contains(cause), "{printed}");
        told += &printed;
    }
    assert!(!told.contains("hunter"));
}

fn token(issuer: &KeyPair, subject: &KeyPair, claims: Value) -> String {
    let claims = json!({ "iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "jti": "test", "nats": claims });
    let header = json!({ "typ": "JWT", "alg": "ed25519-nkey" });
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

async fn by_credentials_file(kind: Kind) {
    let (operator, user) = (KeyPair::new_operator(), KeyPair::new_user());
    let [system, account] = [(); 2].map(|()| KeyPair::new_account());
    let account_entry = |account: &KeyPair, storage: i64| {
        let limits = json!({ "subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true,
            "disk_storage": storage, "mem_storage": storage, "streams": storage, "consumer": storage });
        let token =
            token(&operator, account, json!({ "type": "account", "version": 2, "limits": limits }));
        format!("{}: {token:?}", account.public_key())
    };

    let rig = Rig::new(kind, ITEMS);
    rig.nats.stop(Signal::INT);
    let settings = format!(
        "operator: {:?}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{\n{}\n{}\n}}",
        token(&operator, &operator, json!({ "type": "operator", "version": 2 })),
        system.public_key(),
        account_entry(&system, 0),
        account_entry(&account, -1),
    );
    rig.nats.configure(&settings, "");
    rig.nats.start();

    let jwt = token(
        &account,
        &user,
        json!({ "type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1 }),
    );
    let seed = user.seed().unwrap();
    let section = |name: &str, text: &str| {
        format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n\n")
    };
    let file = rig.master.path("app.creds");
    std::fs::write(&file, section("NATS USER JWT", &jwt) + &section("USER NKEY SEED", &seed))
        .unwrap();

    let told = all_that_is_told(&rig, &rig.config(&format!("fleet_credentials = {}", json!(file))));
    assert!(!told.contains(&seed) && !told.contains(&jwt));
    assert_eq!(rig.command("check", &rig.master.url, "").0, 1);
}
