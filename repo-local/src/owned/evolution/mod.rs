//! Creating the application's tables, and taking them through the changes of its types.

mod copy;
mod define;
mod path;
mod rewrite;
