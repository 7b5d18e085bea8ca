//! A setting is used, or is named in a warning.

use std::process::Command;

use super::{check, outcome};
use crate::harness::{Kind, Master, Sidecar, nearcopy, until};
use crate::sidecar::{MUSIC, music};

fn serve(master: &Master) -> Command {
    let mut command = nearcopy(master.directory.path());
    command.args(["serve", "--listen", "127.0.0.1:0", "--master", &master.url]);
    command
}

#[test]
fn a_log_level_is_understood_or_refused() {
    let master = Master::new(Kind::Sqlite, "CREATE TABLE keyless (a)");
    for level in ["verbose", "info,debgu", "nearcopy=loud", "n"] {
        let (exit, printed) = outcome(serve(&master).env("NEARCOPY_LOG", level));
        assert!(exit == 2 && printed.contains("is no level"), "{level}: {printed}");
        assert_eq!(check(&master, &format!("log = '{level}'")).0, 1);
    }

    for (level, logged) in [
        ("WARNING,nearcopy_sidecar=info", "keyless"),
        ("nearcopy_wire=debug", "keyless"),
        ("nearcpy=debug", "names \"nearcpy\""),
        ("info,fjall=debug", "DEBUG"),
    ] {
        let sidecar = Sidecar::ready(&master, &format!("log = '{level}'"));
        until(level, || sidecar.log().contains(logged));
    }
}

#[test]
fn a_variable_that_nothing_reads_is_named() {
    let (master, running) = music("");
    let variables =
        [("NEARCOPY_TOKN", "hunter2"), ("nearcopy_follow", "1"), ("NEARCOPY_TOKEN", "")];
    let mut served = serve(&master);
    served.envs(variables);

    let mut printed = vec![Sidecar::spawn(served, master.directory.path().into()).log()];
    for command in [&["check"][..], &["status", "--url", &running.url]] {
        let (exit, text) = outcome(nearcopy(&running.directory).args(command).envs(variables));
        assert_eq!(exit, 0, "{text}");
        printed.push(text);
    }
    for text in printed {
        for warning in
            ["did you mean NEARCOPY_TOKEN?", "NEARCOPY_FOLLOW?", "NEARCOPY_TOKEN is empty"]
        {
            assert!(text.contains(warning) && !text.contains("hunter2"), "{text}");
        }
    }
}

#[test]
fn a_setting_without_effect_is_named() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    let config = "slot = 'a'\nfleet_name = 'b'\npg_max_stale = '5s'\npassword = 'c'";
    let (exit, checked) = check(&master, config);
    assert_eq!(exit, 0);

    for printed in [checked, Sidecar::ready(&master, config).log()] {
        for key in ["slot", "fleet_name", "pg_max_stale", "password"] {
            assert!(printed.contains(&format!("`{key}` has no effect")), "{printed}");
        }
    }
    assert!(!check(&master, "").1.contains("warning"));
}

#[test]
fn init_and_demo_name_the_settings_that_they_pass_over() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    let mut init = nearcopy(master.directory.path());
    init.args(["init", "--master", &master.url, "--pg-listen", "127.0.0.1:6432"]);
    let (exit, printed) = outcome(init.env("NEARCOPY_MEMORY", "1 GiB"));
    assert!(exit == 0 && printed.contains("`memory` is not written"), "{printed}");
    let written = std::fs::read_to_string(master.path("nearcopy.toml")).unwrap();
    assert_eq!(nearcopy::Config::parse(&written).unwrap().pg_listen, ["127.0.0.1:6432"]);

    let mut demo = nearcopy(master.directory.path());
    demo.args(["demo", "--listen", "127.0.0.1:0"]);
    demo.envs([("NEARCOPY_MASTER", "sqlite:a.db"), ("NEARCOPY_LOG_FORMAT", "json")]);
    let log = Sidecar::spawn(demo, master.directory.path().into()).log();
    assert!(log.contains("does not use `master`") && log.contains("{\"timestamp\""), "{log}");
}

#[test]
fn no_log_level_hides_a_warning_about_a_setting() {
    let master = Master::new(Kind::Sqlite, MUSIC);
    let config =
        "exclude = ['albun']\n[[tokens]]\ntoken = 'a'\nscope = 'read'\ntables = ['artsit']";
    std::fs::write(master.path("nearcopy.toml"), config).unwrap();
    let log = master.path("log");

    let mut command = serve(&master);
    command.envs([("NEARCOPY_LOG", "off"), ("NEARCOPY_TOKN", "b")]);
    let mut sidecar = command.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
    let is_logged = |text| std::fs::read_to_string(&log).unwrap().contains(text);
    let waited = std::panic::catch_unwind(|| {
        until("all are named", || ["NEARCOPY_TOKN", "albun", "artsit"].into_iter().all(is_logged));
    });
    sidecar.kill().unwrap();
    sidecar.wait().unwrap();
    assert!(waited.is_ok() && !is_logged("listening on"));
}
