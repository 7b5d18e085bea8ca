//! The commented file that `nearcopy init` writes.

use nearcopy_core::{Catalog, Result, Table};

use crate::Config;

/// The settings that [`template`] writes.
pub const TEMPLATE_KEYS: &[&str] = &[
    "master",
    "data",
    "listen",
    "pg_listen",
    "follow",
    "fleet",
    "fleet_name",
    "resync_every",
    "include",
    "exclude",
    "version_column",
];

fn settings(config: &Config) -> Result<String> {
    let (master, listen) = (quoted(config.master_url()?), quoted(&config.listen));
    let (data, follow) = (quoted(&config.data.display().to_string()), config.follow);
    let every = quoted(
        &config
            .resync_every
            .map_or("never".into(), |time| humantime::format_duration(time).to_string()),
    );
    let [include, exclude, pg_listen] = [&config.include, &config.exclude, &config.pg_listen]
        .map(|list| Vec::from_iter(list.iter().map(|item| quoted(item))).join(", "));
    let version =
        config.version_column.as_ref().map_or("# version_column = \"version\"".into(), |name| {
            format!("version_column = {}", quoted(name))
        });
    let fleet = config.fleet.as_ref().map_or("# fleet = \"nats://localhost:4222\"".into(), |url| {
        format!("fleet = {}\nfleet_name = {}", quoted(url.expose()), quoted(&config.fleet_name))
    });
    Ok(format!(
        r#"# A password can also come from NEARCOPY_PASSWORD, or from `password_file`.
master = {master}
data = {data}
listen = {listen}

# Where PostgreSQL's own clients connect, such as "127.0.0.1:6432". It needs `follow`.
pg_listen = [{pg_listen}]

# Tail the master's log, so that other writers' changes arrive in milliseconds.
# `nearcopy check --follow` says what the master needs for that.
follow = {follow}

# Share one follower with other sidecars, through NATS.
{fleet}

# How often every table is compared with the master, or "never".
resync_every = {every}

# Names, or patterns with * and ?. With an empty `include`, every table is copied.
include = [{include}]
exclude = [{exclude}]

# Updates to tables that have this column must give the version they read.
{version}
"#
    ))
}

fn quoted(text: &str) -> String {
    // A JSON string is a TOML string too, and stays on one line.
    serde_json::Value::from(text).to_string().replace('\u{7f}', "\\u007f")
}

fn section(table: &Table) -> String {
    let list = |names: &mut dyn Iterator<Item = &String>| {
        names.map(|name| quoted(name)).collect::<Vec<_>>().join(", ")
    };
    let (key, columns) = (
        list(&mut table.key_columns().map(|c| &c.name)),
        list(&mut table.columns.iter().map(|c| &c.name)),
    );
    format!(
        "\n# Key: {key}\n# [tables.{}]\n# columns = [{columns}]\n# indexes = []\n",
        quoted(&table.name)
    )
}

/// A file with the main settings of `config`, for a master that has the tables of `catalog`.
pub fn template(config: &Config, catalog: &Catalog) -> Result<String> {
    let mut text = settings(config)?;
    text += "\n# The master's tables. A section can keep columns or rows on the master, and add indexes.\n";
    text.extend(catalog.tables().iter().map(section));
    text.extend(catalog.skipped().iter().map(|(name, reason)| {
        format!("\n# {} is skipped: {}\n", quoted(name), reason.replace(char::is_control, " "))
    }));
    Ok(text)
}
