// Each type has one option that does not go with the rest.
extern crate nearcopy_core as nearcopy;

use nearcopy_derive::Storable;

#[derive(Storable)]
struct Keyless {
    id: i64,
}

#[derive(Storable)]
#[nearcopy(key(id), local_only, master_only)]
struct Nowhere {
    id: i64,
}

#[derive(Storable)]
#[nearcopy(key(a, b))]
struct Keys {
    a: Option<i64>,
    #[nearcopy(version)]
    b: i64,
    #[nearcopy(key)]
    c: i64,
}

#[derive(Storable)]
#[nearcopy(key(id), index(unstored))]
struct Fields {
    id: i64,
    #[nearcopy(version)]
    first: i64,
    #[nearcopy(version)]
    second: i64,
    #[nearcopy(automatic, counter)]
    both: i64,
    #[nearcopy(descending)]
    descending: i64,
    #[nearcopy(on_delete = cascade)]
    unreferring: i64,
    #[nearcopy(references = Keyless, on_delete = nullify)]
    required: i64,
    #[nearcopy(flatten, index)]
    flattened: Keyless,
    #[nearcopy(nested, unique)]
    listed: Vec<Keyless>,
    #[nearcopy(skip)]
    unstored: i64,
    #[nearcopy(skip, index)]
    skipped: i64,
}

#[derive(Storable)]
struct Generic<T> {
    #[nearcopy(key)]
    id: T,
}

#[derive(Storable)]
enum Choice {
    One,
}

fn main() {
    use nearcopy::Storable;
    let _ = (Generic::<i64>::model(), Choice::model());
}
