//! The PostgreSQL front: it answers from the copy what it can answer just as the master would, and
//! relays all else to the master, on the client's own login.
//!
//! Each part imports only those before it:
//!
//! 1. `protocol`, `reason`: messages, and why a statement is passed on.
//! 2. `sql`, `types`: the text of statements, and values.
//! 3. `rounds`, `rules`: what the master has committed, and what it has defined.
//! 4. `plan`, `run`: answering a SELECT from the copy.
//! 5. `statements`, `shapes`, `memory`, `logins`, `registry`, `outage`: what sessions share, which
//!    `shared` holds.
//! 6. `session`: one client.
//! 7. [`Front`].

mod front;
mod fuzzing;
mod logins;
mod memory;
mod outage;
mod plan;
mod protocol;
mod reason;
mod registry;
mod rounds;
mod rules;
mod run;
mod session;
mod shapes;
mod shared;
mod sql;
mod statements;
mod types;

pub use front::Front;
#[doc(hidden)]
pub use fuzzing::{fuzz_frames, fuzz_statement};
pub use session::Origin;
pub use shared::FrontOptions;
pub use statements::{Passing, StatementReport, StatementsReport};
