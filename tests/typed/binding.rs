//! Matching types to a master's tables.

use nearcopy::RepositoryExt;
use nearcopy::capability::IndexInfoCapability;

use super::*;
use crate::harness::{Master, Stack};

const SCHEMA: &str = r#"
    CREATE TABLE "StaffMember" ("StaffId" integer PRIMARY KEY, surname text NOT NULL, "HomeCity" text, revision integer NOT NULL);
    CREATE TABLE desk (staff_id integer PRIMARY KEY, floor integer NOT NULL);
    INSERT INTO "StaffMember" VALUES (1, 'Ng', 'Oslo', 1); INSERT INTO desk VALUES (1, 3);"#;

#[derive(Debug, Storable)]
#[nearcopy(embedded)]
struct Audited {
    #[nearcopy(version)]
    revision: i32,
}

#[derive(Debug, Storable)]
#[nearcopy(one(desk = Desk))]
struct StaffMember {
    #[nearcopy(key)]
    staff_id: i64,
    #[nearcopy(column = "family_name", column = "surname")]
    last_name: String,
    #[nearcopy(index)]
    home_city: Option<String>,
    #[nearcopy(flatten)]
    audit: Audited,
}

#[derive(Debug, Storable)]
struct Desk {
    #[nearcopy(key)]
    staff_id: i64,
    floor: i32,
}

#[derive(Debug, Storable)]
#[nearcopy(table = "desks", table = "desk", master_only)]
struct LiveDesk {
    #[nearcopy(key)]
    staff_id: i64,
    floor: i32,
}

#[derive(Debug, Storable)]
#[nearcopy(local_only)]
struct Draft {
    #[nearcopy(key, sequence = "drafts")]
    id: i64,
}

#[derive(Debug, Storable)]
#[nearcopy(table = "StaffMember")]
struct Mistaken {
    #[nearcopy(key)]
    surname: i64,
    #[nearcopy(unique)]
    home_city: String,
    age: i32,
}

#[tokio::test(flavor = "multi_thread")]
async fn types_are_checked_with_the_master_up_or_down() {
    let master = Master::new(Kind::Sqlite, SCHEMA);
    for url in [master.url.as_str(), "sqlite:no-such.db"] {
        let stack = Stack::with(&master, |options, _| options.url = url.into()).await;
        let database = Database::new(stack.0.clone());
        let mismatches = database.storage::<Mistaken>().await.unwrap_err().to_string();
        for mismatch in [
            "surname: the column is text",
            "no Option",
            "age: there is no such column",
            "key is (StaffId)",
            "(home_city) is not unique",
        ] {
            assert!(mismatches.to_lowercase().contains(&mismatch.to_lowercase()), "{mismatches}");
        }
        let staff = database.storage::<StaffMember>().await.unwrap();
        if url == master.url {
            staff.modify(1, |member| member.last_name = "Wu".into()).await.unwrap();
        }
        let member = staff
            .query("home_city = ? & desk.floor > ?", [nearcopy::Value::from("Oslo"), 2.into()])
            .unwrap()
            .one()
            .await
            .unwrap();
        let snapshot = database.snapshot().await.unwrap();
        assert_eq!(
            (
                &*member.last_name,
                member.audit.revision,
                member.desk(&snapshot).await.unwrap().unwrap().floor
            ),
            ("Wu", 2, 3)
        );
        assert_eq!(
            stack
                .require::<dyn IndexInfoCapability>()
                .unwrap()
                .indexes("StaffMember")
                .unwrap()
                .len(),
            1
        );
        database.storage().await.unwrap().insert(&Draft { id: 0 }).await.unwrap();
        stack.close().await;
    }
    assert!(!master.sql("SELECT name FROM sqlite_schema").contains("draft"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_master_only_type_is_read_from_the_master() {
    let master = Master::new(Kind::Sqlite, SCHEMA);
    let stack = Stack::new(&master).await;
    let desks = Database::new(stack.0.clone()).storage::<LiveDesk>().await.unwrap();
    desks.insert(&LiveDesk { staff_id: 2, floor: 1 }).await.unwrap();
    master.sql("UPDATE desk SET floor = 9");
    assert_eq!(
        (desks.load(2).await.unwrap().floor, stack.catalog().get("desk").is_none()),
        (9, true)
    );
}
