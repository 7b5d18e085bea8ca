//! The state of a fleet, as one of its members sees it.

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

/// What a member does for its fleet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum FleetRole {
    /// It follows the master for all.
    Relay,
    /// It follows the fleet's log.
    #[default]
    Member,
    /// It does not fit the fleet, and takes nothing from it.
    Refused,
}

/// How one member is doing.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct FleetStatus {
    /// The fleet's name.
    pub name: String,
    /// This member's.
    pub member: String,
    /// What it does.
    pub role: FleetRole,
    /// Whether it is connected to the broker.
    pub broker_up: bool,
    /// Whether it is the relay, or has lately heard from one.
    pub has_relay: bool,
    /// Why it is refused, or what else keeps it from its work.
    pub error: Option<String>,
    /// How much log the master keeps for the fleet's slot, if this member watches over that.
    pub retained_bytes: Option<u64>,
}

/// One of a fleet's members.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FleetMember {
    /// Its name.
    pub name: String,
    /// What it does.
    pub role: FleetRole,
    /// Its release of nearcopy.
    pub version: String,
    /// How far it is behind the master.
    pub lag_seconds: f64,
}

/// Lists the members of a fleet.
#[async_trait]
pub trait FleetCapability: Send + Sync {
    /// Those that the relay has lately heard from, by name. With no relay, only this one.
    async fn members(&self) -> Vec<FleetMember>;
}
