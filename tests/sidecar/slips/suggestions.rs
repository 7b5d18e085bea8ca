//! What an error may suggest.

use serde_json::json;

use crate::harness::{Kind, Master, Sidecar};

const OFFICE: &str = "
    CREATE TABLE staff (id integer PRIMARY KEY, name text);
    CREATE TABLE salary (id integer PRIMARY KEY, staff_id integer REFERENCES staff, amount integer);
    CREATE TABLE review (id integer PRIMARY KEY, author integer REFERENCES staff, subject integer REFERENCES staff);
    CREATE TABLE login (id integer PRIMARY KEY, password_hash text)";
const CONFIG: &str = "token = 'root'
    [tables.login]\nexclude_columns = ['pasword_hash']
    [tables.staff]\njoins.pay = { table = 'salary', on = { id = 'staff_id' } }
    [tables.salry]\nindexes = []
    [[tokens]]\ntoken = 'clerk'\nscope = 'write'\ntables = ['staff', 'login', 'salry', 'reviw']";

#[test]
fn errors_suggest_nothing_that_the_token_may_not_see() {
    let master = Master::new(Kind::Sqlite, OFFICE);
    let mut sidecar = Sidecar::ready(&master, CONFIG);
    let by_join = json!({ "filter": "pay.amont > ?", "params": [1] }).to_string();

    for (method, path, body, hidden) in [
        ("GET", "/v1/tables/reviw/rows/1", "", "review"),
        ("GET", "/v1/changes?table=reviw", "", "review"),
        ("GET", "/v1/tables/salry", "", "salary"),
        ("GET", "/v1/tables/login/rows", "", "password_hash"),
        ("GET", "/v1/tables/staff/rows?expand=salarie", "", "salaries"),
        ("GET", "/v1/tables/staff/rows?expand=reviews", "", "author_reviews"),
        ("GET", "/v1/tables/staff/rows?order=pay.amont", "", "amount"),
        ("POST", "/v1/tables/staff/count", &by_join, "amount"),
        ("POST", "/v1/tables/staff/delete", &by_join, "salary"),
        ("GET", "/v1/status", "", "password_hash"),
        ("GET", "/v1/status", "", "salary"),
    ] {
        let told = ["root", "clerk"].map(|token| {
            sidecar.token = Some(token.into());
            sidecar.send(method, path, &[], body).text
        });
        assert!(told[0].contains(hidden) && !told[1].contains(hidden), "{path}: {told:?}");
    }

    let reply = sidecar.get("/v1/tables/staff/rows?select=nmae");
    assert!(reply.refused(400, "invalid").contains("did you mean \"name\""));
}
