//! The configuration of nearcopy.
//!
//! Each plain setting has one name: `resync_every` in the file is `NEARCOPY_RESYNC_EVERY` in the
//! environment. Flags beat the environment, which beats the file.

mod file;
mod sections;
mod settings;
mod template;
mod text;
mod unused;
mod value;

pub use sections::{Scope, Token};
pub use settings::Config;
pub use template::{TEMPLATE_KEYS, template};
pub use text::decode;
pub use unused::unused_variables;
pub use value::{ByteSize, LogFormat, Secret};
