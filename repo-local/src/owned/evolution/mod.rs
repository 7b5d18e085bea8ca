//! Creating the application's tables, and taking them through the changes of its types.
//!
//! ```text
//! path (which mutations apply) ── compare (what becomes of each column) ── plan (all tables)
//!                                                            ── define ── convert (each row)
//! ```

mod compare;
mod convert;
mod copy;
mod define;
mod path;
mod plan;
mod rewrite;
mod strays;
