//! A broker's URL, taken apart so that its secrets can be kept out of every message.

use async_nats::ServerAddr;
use nearcopy_core::{Error, Result};
use percent_encoding::percent_decode_str;

#[derive(Debug, PartialEq)]
pub(super) enum Secret {
    Password { user: String, password: String },
    Token(String),
}

pub(super) struct Address {
    pub(super) servers: Vec<ServerAddr>,
    pub(super) needs_tls: bool,
    pub(super) secret: Option<Secret>,
}

impl Address {
    /// A server with no scheme or secret of its own has those of the first.
    pub(super) fn parse(url: &str) -> Result<Self> {
        let wrong = |what: &str| {
            Error::invalid(format!("the fleet's URL {what}; write it as nats://a:4222,b:4222"))
        };
        let url = url.trim();
        let needs_tls = url.split(',').any(|server| server.trim().starts_with("tls://"));
        if !(url.starts_with("nats://") || url.starts_with("tls://")) {
            return Err(wrong("must begin with nats:// or tls://"));
        }

        let mut address = Self { servers: Vec::new(), needs_tls, secret: None };
        for server in url.split(',').map(str::trim) {
            let server =
                ["nats://", "tls://"].iter().find_map(|s| server.strip_prefix(s)).unwrap_or(server);
            let (login, host) = server.rsplit_once('@').unwrap_or(("", server));
            if address.secret.is_none() && !login.is_empty() {
                address.secret =
                    Some(secret(login).ok_or_else(|| wrong("has a login that is not UTF-8"))?);
            }

            let host = host.trim_end_matches('/');
            let is_bare = !host.is_empty() && !host.contains(['/', '?', '#']);
            let parsed = format!("nats://{host}").parse().ok().filter(|_| is_bare);
            let hint = "has a server that is no host and port (a comma in a password must be %2C)";
            address.servers.push(parsed.ok_or_else(|| wrong(hint))?);
        }
        Ok(address)
    }

    pub(super) fn hosts(&self) -> String {
        let host = |server: &ServerAddr| format!("{}:{}", server.host(), server.port());
        Vec::from_iter(self.servers.iter().map(host)).join(",")
    }
}

fn secret(login: &str) -> Option<Secret> {
    let decode = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    Some(match login.split_once(':') {
        Some((user, password)) => {
            Secret::Password { user: decode(user)?, password: decode(password)? }
        }
        None => Secret::Token(decode(login)?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_share_the_first_scheme_and_login() {
        let address = Address::parse("tls://app:p%2Cw%40d@a:1, b,nats://c:3/").unwrap();
        assert_eq!(address.hosts(), "a:1,b:4222,c:3");
        assert!(address.needs_tls);
        let expected = Secret::Password { user: "app".into(), password: "p,w@d".into() };
        assert_eq!(address.secret, Some(expected));
    }

    #[test]
    fn an_error_repeats_no_part_of_the_url() {
        for url in [
            "hunter2",
            "http://hunter2",
            "nats://u:hunter2,x@a",
            "nats://u:hunter2@",
            "nats://a/hunter2",
        ] {
            let error = Address::parse(url).err().unwrap();
            assert!(!error.to_string().contains("hunter2"), "{error}");
        }
    }
}
