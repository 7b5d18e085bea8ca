// Each type has one mistake in how an option is written.
extern crate nearcopy_core as nearcopy;

use nearcopy_derive::Storable;

struct Unstorable;

#[derive(Storable)]
struct FromAnotherLibrary {
    #[nearcopy(primary_key)]
    id: i64,
}

#[derive(Storable)]
struct LikeNoOther {
    #[nearcopy(zzz = [1, 2], key)]
    id: i64,
}

#[derive(Storable)]
#[nearcopy(key(id), version)]
struct Misplaced {
    id: i64,
}

#[derive(Storable)]
#[nearcopy(key(id))]
struct MisspeltAdapter {
    id: i64,
    #[nearcopy(wiht = Json)]
    data: Unstorable,
}

#[derive(Storable)]
#[nearcopy(table = things, key(id))]
struct Unquoted {
    id: i64,
}

#[derive(Storable)]
struct NeedlessValue {
    #[nearcopy(key = true)]
    id: i64,
}

#[derive(Storable)]
#[nearcopy(key = "id")]
struct NoParentheses {
    id: i64,
}

#[derive(Storable)]
#[nearcopy(key(id), index(id, -nmae))]
struct MisspeltField {
    id: i64,
    name: String,
}

#[derive(Storable)]
#[nearcopy(key(id), many(others = Self, di = id))]
struct MisspeltJoin {
    id: i64,
}

#[derive(Storable)]
struct MisspeltAction {
    #[nearcopy(key, references = Unquoted, on_delete = cascde)]
    id: i64,
}

fn main() {}
