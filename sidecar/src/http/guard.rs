//! Keeping web pages in the operator's browser away from the API.

use std::net::IpAddr;

use hyper::Request;
use hyper::header::{AUTHORIZATION, HOST, HeaderMap, ORIGIN};
use nearcopy_core::{ErrorKind, Result};

use super::context::Context;

pub(super) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) =
        headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

pub(super) fn check_browser<B>(context: &Context, request: &Request<B>) -> Result<()> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = header(HOST).unwrap_or("localhost");
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(host, |(name, _)| name);
    // A page can point a name of its own at this address. It cannot know a token, or reach a Unix socket.
    let trusted = name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || !context.tokens.is_open()
        || context.config.listen.starts_with("unix:")
        || context.config.allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(name));
    if !trusted {
        return Err(ErrorKind::Forbidden.because(
            "the Host header names another host; use localhost, or list it in allowed_hosts",
        ));
    }
    match header(ORIGIN)
        .is_none_or(|origin| origin.split_once("://").is_some_and(|(_, origin)| origin == host))
    {
        true => Ok(()),
        false => {
            Err(ErrorKind::Forbidden.because("requests from pages of another origin are refused"))
        }
    }
}
