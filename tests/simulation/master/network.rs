//! The way to the server and back.

use nearcopy_core::{Error, ErrorKind, Result};

use super::server::{Health, Server};
use crate::executor::{below, sleep_millis};
use crate::scenario::Fault;
use crate::world::World;

pub(super) fn unreachable() -> Error {
    ErrorKind::MasterUnavailable.because("the connection was lost")
}

/// Mostly a millisecond or two, and now and then long enough for much else to happen.
pub(super) async fn delay() {
    let longest = match below(100) {
        0 => 60,
        1..10 => 15,
        _ => 3,
    };
    sleep_millis(below(longest)).await;
}

/// Carries one message, in either direction.
pub(super) async fn travel(world: &World) -> Result<()> {
    sleep_millis(1).await;
    delay().await;
    if world.server.lock().health == Health::Up {
        return Ok(());
    }
    while world.server.lock().health == Health::Hanging {
        sleep_millis(100).await;
    }
    Err(unreachable())
}

/// Has the server do `work`, and brings back the answer unless that is lost.
pub(super) async fn call<T>(
    world: &World,
    work: impl FnOnce(&mut Server) -> Result<T>,
) -> Result<T> {
    travel(world).await?;
    world.checker.lock().count_call();
    let answer = work(&mut world.server.lock());

    travel(world).await?;
    if world.strikes(Fault::ReplyIsLost, 150) {
        return Err(unreachable());
    }
    answer
}
