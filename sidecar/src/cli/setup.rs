//! `init`, `check` and `detach`, which talk to the master and not to a sidecar.

use std::io::Write;
use std::path::Path;

use nearcopy_config::{Config, TEMPLATE_KEYS};
use nearcopy_core::capability::{CatalogCapability, CheckCapability, Severity};
use nearcopy_core::{Error, RepositoryExt, Result};

use super::args::Settings;
use super::logging::{self, Levels};
use super::output::{print, printable, warn};
use super::verdict::Verdict;
use crate::service::tables_unknown_to_tokens;
use crate::stacks::Stacks;

pub(super) async fn init(settings: Settings, force: bool, stacks: &impl Stacks) -> Result<()> {
    let file = settings.config.as_deref().unwrap_or(Path::new(Config::FILE));
    if file.exists() && !force {
        return Err(Error::invalid(format!(
            "{} exists; give --force to replace it, or --config for another name",
            file.display()
        )));
    }
    let config = settings.over(Config::default().with_environment()?)?;
    for key in config.differences(&Config::default()) {
        if !TEMPLATE_KEYS.contains(&key) {
            warn(&format!("`{key}` is not written to the file; add it there, or go on giving it"));
        }
    }

    let catalog = stacks.master(&config)?.require::<dyn CatalogCapability>()?.refresh().await?;
    let mut options = std::fs::File::options();
    // The URL may hold a password.
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
        .write(true)
        .create(true)
        .truncate(true)
        .open(file)?
        .write_all(nearcopy_config::template(&config, &catalog)?.as_bytes())?;
    print(format!(
        "Wrote {} for {} tables. Next: `nearcopy check`, then `nearcopy serve`.",
        file.display(),
        catalog.tables().len()
    ));
    Ok(())
}

pub(super) async fn check(config: &Config, json: bool, stacks: &impl Stacks) -> Result<Verdict> {
    let listeners =
        crate::http::check(config).await.and(crate::postgres::check(config, stacks).await);
    let mut findings = match listeners.and_then(|()| Levels::of(config)) {
        Ok(levels) => {
            let warnings = logging::warnings(config, &levels).into_iter();
            let valid = Severity::Ok.finding("the configuration is valid");
            [valid]
                .into_iter()
                .chain(warnings.map(|text| Severity::Warning.finding(text)))
                .collect()
        }
        Err(error) => vec![Severity::Error.finding(error.to_string())],
    };
    findings.push(match stacks.check_data(config) {
        Ok(()) => Severity::Ok.finding("the data directory can be used"),
        Err(error) => Severity::Error.finding(error.to_string()).fix("give another with --data"),
    });
    let master = stacks.master(config)?;
    findings.extend(master.require::<dyn CheckCapability>()?.check().await);
    findings.extend(tables_unknown_to_tokens(config, &*master));

    let passed = findings.iter().all(|finding| finding.severity < Severity::Error);
    if json {
        print(serde_json::json!({ "ok": passed, "findings": findings }).to_string());
    }
    for finding in findings.iter().filter(|_| !json) {
        print(format!(
            "{:8} {}",
            format!("{:?}", finding.severity).to_lowercase(),
            printable(&finding.message)
        ));
        finding.fix.iter().for_each(|fix| print(format!("{:8} fix: {}", "", printable(fix))));
    }
    Ok(if passed { Verdict::Fine } else { Verdict::Wrong })
}

pub(super) async fn detach(mut config: Config, stacks: &impl Stacks) -> Result<()> {
    config.follow = true;
    let removed = stacks.master(&config)?.require::<dyn CheckCapability>()?.detach().await?;
    removed.iter().for_each(|what| print(format!("Removed {what}.")));
    if removed.is_empty() && config.fleet.is_some() {
        print(format!("The master and the broker have nothing of fleet {}.", config.fleet_name));
    } else if removed.is_empty() {
        print(
            "The master has nothing of this sidecar's. `nearcopy check` lists the slots of others.",
        );
    }
    Ok(())
}
