// Each field has one mistake that only the compiler can see.
extern crate nearcopy_core as nearcopy;

use nearcopy::typed::adapter::Flag;
use nearcopy_derive::Storable;

struct Unstorable;

#[derive(Storable)]
struct Thing {
    #[nearcopy(key)]
    id: i64,
    #[nearcopy(with = Flag::YES_NO, default)]
    misadapted: i64,
    #[nearcopy(flatten)]
    flattened: Unstorable,
    #[nearcopy(version)]
    version: String,
    #[nearcopy(references = Unstorable, join = other)]
    other_id: i64,
    unadapted: Unstorable,
    #[nearcopy(one_of = ["1", "2"])]
    number: i32,
    #[nearcopy(nested)]
    listed: Vec<Unstorable>,
}

fn main() {}
