//! The certificates that the servers' manuals make.

use std::path::Path;
use std::process::Command;

use super::{ONE_ROW, assert_follows, open, refusal};
use crate::harness::{Kind, Master, hand_over, output};

on_masters!([postgres, mariadb, mysql84]: the_manuals_certificates_are_checked_as_by_the_own_client);
on_masters!([postgres]: what_an_authority_may_not_sign_is_refused, a_client_certificate_of_version_1_logs_in);

fn openssl(directory: &Path, arguments: &str) {
    output(Command::new("openssl").args(arguments.split(' ')).current_dir(directory));
}

/// Makes `name.key` and `name.crt`. With no extension, OpenSSL before 3.2 makes it of version 1.
fn issue(directory: &Path, name: &str, common_name: &str, issuer: &str, extension: &str) {
    let key = format!("-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout {name}.key");
    openssl(directory, &format!("req -new {key} -out request -subj /CN={common_name}"));
    hand_over(&directory.join(format!("{name}.key")));

    std::fs::write(directory.join("extension"), extension).unwrap();
    let extension = if extension.is_empty() { "" } else { " -extfile extension" };
    let signer = match issuer == name {
        true => format!("-signkey {name}.key"),
        false => format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial"),
    };
    openssl(
        directory,
        &format!("x509 -req -in request -days 2 {signer} -out {name}.crt{extension}"),
    );
}

const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE";

/// Restarts the server with the first of `chain` as its certificate.
fn serve_with(master: &Master, chain: &[&str]) {
    let directory = &master.server().directory;
    let read =
        |name: &&str| std::fs::read_to_string(directory.join(format!("{name}.crt"))).unwrap();
    std::fs::write(directory.join("cert.pem"), chain.iter().map(read).collect::<String>()).unwrap();
    std::fs::copy(directory.join(format!("{}.key", chain[0])), directory.join("key.pem")).unwrap();
    master.server().restart_with(&[]);
}

async fn the_manuals_certificates_are_checked_as_by_the_own_client(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let directory = &master.server().directory;
    issue(directory, "root", "root", "root", AUTHORITY);
    issue(directory, "stranger", "root", "stranger", AUTHORITY);
    issue(directory, "middle", "middle", "root", AUTHORITY);
    issue(directory, "signed", "localhost", "root", "");
    issue(directory, "chained", "localhost", "middle", "");
    issue(directory, "own", "localhost", "own", AUTHORITY);
    issue(directory, "forged", "localhost", "signed", "");
    issue(directory, "renamed", "localhost", "root", "subjectAltName=DNS:example.org");

    let [required, by_issuer, by_name] = master.pick(
        [""; 3],
        ["require", "verify-ca", "verify-full"],
        ["required", "verify_ca", "verify_identity"],
    );
    let plain = master.url.split('?').next().unwrap();
    let url = |host: &str, mode: &str, root: &str| {
        let root = directory.join(format!("{root}.crt"));
        format!("{}?sslmode={mode}&ssl-ca={}", plain.replace("127.0.0.1", host), root.display())
    };

    for (chain, root) in
        [(&["signed"][..], "root"), (&["chained", "middle"], "root"), (&["own"], "own")]
    {
        serve_with(&master, chain);
        assert_follows(&master, &url("localhost", by_name, root)).await;
        for url in
            [plain.into(), format!("{plain}?sslmode={required}"), url("127.0.0.1", by_issuer, root)]
        {
            open(&url).await.unwrap();
        }
        for url in [url("127.0.0.1", by_name, root), url("localhost", required, "stranger")] {
            assert!(refusal(&url).await.contains("certificate"), "{url}");
        }
    }

    serve_with(&master, &["renamed"]);
    assert!(refusal(&url("localhost", by_name, "root")).await.contains("NotValidForName"));
    serve_with(&master, &["forged", "signed"]);
    assert!(refusal(&url("localhost", by_issuer, "root")).await.contains("UnknownIssuer"));
    assert!(refusal(&url("localhost", required, "missing")).await.contains("missing.crt"));
}

async fn what_an_authority_may_not_sign_is_refused(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let directory = &master.server().directory;
    let root = directory.join("root.crt");
    let url = master.url.replace("127.0.0.1", "localhost").replace("disable", "verify-full");
    let url = format!("{url}&sslrootcert={}", root.display());

    let with = |more: &str| format!("{AUTHORITY}{more}");
    for (of_root, of_middle, is_valid) in [
        (with(""), with(""), true),
        (with(""), with("\nnameConstraints=permitted;DNS:.example.org"), false),
        (with(""), with("\nkeyUsage=digitalSignature"), false),
        (with(",pathlen:0"), with(""), false),
        ("basicConstraints=CA:FALSE".into(), with(""), false),
    ] {
        issue(directory, "root", "root", "root", &of_root);
        issue(directory, "middle", "middle", "root", &of_middle);
        issue(directory, "leaf", "localhost", "middle", "basicConstraints=CA:FALSE");
        serve_with(&master, &["leaf", "middle"]);
        assert_eq!(open(&url).await.is_ok(), is_valid, "{of_root} {of_middle}");
    }
}

async fn a_client_certificate_of_version_1_logs_in(kind: Kind) {
    let master = Master::private(kind, ONE_ROW);
    let directory = &master.server().directory;
    issue(directory, "root", "root", "root", AUTHORITY);
    issue(directory, "client", "postgres", "root", "");
    let access = "hostssl all all all cert\nhostnossl all postgres all trust\n";
    std::fs::write(directory.join("data/pg_hba.conf"), access).unwrap();
    let path = directory.display();
    master.server().restart_with(&[&format!("--ssl_ca_file={path}/root.crt")]);

    let url = master.url.replace("disable", "require");
    assert!(refusal(&url).await.contains("client certificate"));
    assert_follows(&master, &format!("{url}&sslcert={path}/client.crt&sslkey={path}/client.key"))
        .await;
    // With `prefer`, a refusal over TLS is followed by a try without.
    open(&master.url.replace("disable", "prefer")).await.unwrap();
}
