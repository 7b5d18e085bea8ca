//! A server's URL, in libpq's grammar. No part of a password can end up in a message.

use nearcopy_core::{Error, Result};

const PASSWORD_HINT: &str =
    "in a password, write / ? # % as %2F %3F %23 %25, or give it apart from the URL";
/// What the name of an option about TLS has in it, and the values that only such an option takes.
const TLS_WORDS: [&str; 6] = ["ssl", "tls", "cert", "crypt", "verify", "secur"];
const TLS_VALUES: [&str; 2] = ["verify", "require"];

/// The parts of a URL as options, each of which is taken once it is understood.
pub(crate) struct ServerUrl {
    options: Vec<(String, String)>,
    /// What an operator should know of the options that have no effect.
    warnings: Vec<String>,
}

impl ServerUrl {
    /// The parts before the `?` become `user`, `password`, `host`, `port` and `dbname`.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let (_, rest) = text.trim().split_once("://").ok_or_else(|| malformed("it has no //"))?;
        let (login, rest) = split_login(rest);
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs = Vec::from_iter(pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))));

        let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).unzip();
        let has_odd_port = ports.iter().any(|port| !port.bytes().all(|b| b.is_ascii_digit()));
        if database.contains('@')
            || pairs.iter().any(|(name, _)| name.contains('@'))
            || (has_odd_port && query.contains('@'))
        {
            return Err(malformed(PASSWORD_HINT));
        }

        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (names, ports) = (names.join(","), ports.join(","));
        let ports = if ports.bytes().all(|byte| byte == b',') { "" } else { &ports };
        let parts = [
            ("user", user),
            ("password", password),
            ("host", &names),
            ("port", ports),
            ("dbname", database),
        ];
        let given = parts.into_iter().filter(|(_, value)| !value.is_empty()).chain(pairs);
        let options = given.map(|(name, value)| Ok((decode(name)?, decode(value)?)));
        Ok(Self { options: options.collect::<Result<_>>()?, warnings: Vec::new() })
    }

    /// The value of the last option that has one of these names.
    pub(crate) fn take(&mut self, names: &[&str]) -> Option<String> {
        let taken = self.options.extract_if(.., |(name, _)| names.contains(&name.as_str()));
        taken.last().map(|(_, value)| value)
    }

    /// The options that are written `name[index]`, as their indexes and values.
    pub(crate) fn take_indexed(&mut self, name: &str) -> Vec<(String, String)> {
        let index = |option: &str| {
            Some(option.strip_prefix(name)?.strip_prefix('[')?.strip_suffix(']')?.to_owned())
        };
        let taken = self.options.extract_if(.., |(option, _)| index(option).is_some());
        taken.filter_map(|(option, value)| Some((index(&option)?, value))).collect()
    }

    /// Warns of an option that was taken and is not used, since it would change the values that are copied.
    pub(crate) fn overrule(&mut self, name: &str) {
        self.warnings.push(format!(
            "{name} in the URL is ignored, since no option may change the values that are copied"
        ));
    }

    /// The warnings, with one for each option that is left. Fails if such a one looks like TLS.
    pub(crate) fn finish(mut self) -> Result<Vec<String>> {
        for (name, value) in self.options {
            let has = |text: &str, words: &[&str]| {
                words.iter().any(|word| text.to_ascii_lowercase().contains(word))
            };
            if has(&name, &TLS_WORDS) || has(&value, &TLS_VALUES) {
                return Err(Error::invalid(format!(
                    "option {name:?} of the URL is not known, and may ask for protection that would be missing"
                )));
            }
            self.warnings.push(format!("option {name:?} of the URL is not known, and is ignored"));
        }
        Ok(self.warnings)
    }
}

/// The hosts of a list with commas, each with its port. One port serves them all.
pub(crate) fn host_list(hosts: &str, ports: &str, default_port: u16) -> Result<Vec<(String, u16)>> {
    let parse = |port: &str| match port {
        "" => Ok(default_port),
        _ => port.parse().map_err(|_| malformed("a port is no number up to 65535")),
    };
    let ports = ports.split(',').map(parse).collect::<Result<Vec<_>>>()?;
    if ports.len() > 1 && ports.len() != hosts.split(',').count() {
        return Err(malformed("it has neither one port, nor one for each host"));
    }
    Ok(hosts.split(',').map(str::to_owned).zip(ports.into_iter().cycle()).collect())
}

fn malformed(cause: &str) -> Error {
    Error::invalid(format!("the master URL is malformed: {cause}"))
}

/// What comes before the `@` that ends the login, and what comes after.
fn split_login(text: &str) -> (&str, &str) {
    let mut front = text.split('/').next().unwrap_or_default();
    // A password may have a `?`, and so may a URL with no `/`, whose options may have an `@`.
    if let Some((before, _)) = front.split_once('?').filter(|(_, after)| after.contains('=')) {
        front = before;
    }
    front.rfind('@').map_or(("", text), |at| (&text[..at], &text[at + 1..]))
}

fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|host| host.split_once(']')) {
        Some((address, port)) => (address, port.strip_prefix(':').unwrap_or(port)),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

fn decode(text: &str) -> Result<String> {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8().ok();
    let decoded = decoded.filter(|decoded| !decoded.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| malformed("a %-escape gives a NUL, or is not UTF-8"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(text: &str) -> [String; 5] {
        let mut url = ServerUrl::parse(text).unwrap();
        ["user", "password", "host", "port", "dbname"]
            .map(|name| url.take(&[name]).unwrap_or_default())
    }

    #[test]
    fn a_url_is_read_as_libpq_reads_it() {
        assert_eq!(parts("x://"), [""; 5]);
        assert_eq!(parts("x://u:p@ss#?@a:1,[::1],b:3/d"), ["u", "p@ss#?", "a,::1,b", "1,,3", "d"]);
        assert_eq!(parts("x://u@/d?host=/run&port=7&password=a+b"), ["u", "a+b", "/run", "7", "d"]);
        assert_eq!(parts("x://%2Frun:7?user=a@b&dbname=%C3%A9"), ["a@b", "", "/run", "7", "é"]);
    }

    #[test]
    fn a_password_that_breaks_the_url_is_not_printed() {
        for password in ["hunter2/x", "1/hunter2", "1?hunter2&a=b&c", "hunter2?a=b"] {
            let error = ServerUrl::parse(&format!("x://u:{password}@h/d")).err().unwrap();
            assert!(error.message().contains("%2F") && !error.message().contains("hunter2"));
        }
    }

    #[test]
    fn an_unknown_option_is_named_and_refused_if_it_looks_like_tls() {
        let finish = |query| ServerUrl::parse(&format!("x://?{query}")).unwrap().finish();
        assert!(finish("schema=a").unwrap()[0].contains("\"schema\""));
        for query in ["sslmod=on", "useSSL=true", "tls", "sllmode=verify-full", "encrypt=1"] {
            let name = query.split('=').next().unwrap();
            assert!(finish(query).unwrap_err().message().contains(name));
        }
    }
}
