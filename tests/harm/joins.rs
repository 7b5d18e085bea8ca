//! A join's name never comes to mean another key.

use nearcopy::{Catalog, Reader};

use super::open;
use crate::harness::{Kind, Master, Stack, eventually};

on_masters!([sqlite, postgres, mariadb]: a_new_key_takes_no_name_from_an_old_one);
on_masters!([postgres]: a_name_that_was_in_use_passes_to_no_other_key);

/// The column of `mail` that a join goes by, or why there is no such join.
fn meaning(catalog: &Catalog, table: &str, name: &str) -> String {
    match catalog.hop(catalog.table(table).unwrap(), name) {
        Ok(hop) => {
            let (here, there) = hop.columns[0];
            let at = if table == "mail" { here } else { there };
            catalog.table("mail").unwrap().columns[at].name.clone()
        }
        Err(error) => error.message().to_owned(),
    }
}

async fn a_new_key_takes_no_name_from_an_old_one(kind: Kind) {
    // The first key's column, the second's, the first's long name, and whether it keeps the short ones.
    for (first, second, long, keeps) in [
        ("sender", "recipient", "sender", false),
        ("sender", "person_id", "sender", false),
        ("person_id", "copied_to", "person", true),
    ] {
        let master = Master::new(
            kind,
            &format!(
                "CREATE TABLE person (id integer PRIMARY KEY);
                 CREATE TABLE mail (id integer PRIMARY KEY, {first} integer, CONSTRAINT z FOREIGN KEY ({first}) REFERENCES person (id))"
            ),
        );
        let short = [("mail", "person".to_owned()), ("person", "mails".into())];
        let long = [("mail", format!("{first}_person")), ("person", format!("{long}_mails"))];
        let before = open(&master.url).await.unwrap().catalog();
        let constraint = if kind.is_mysql() {
            format!(", ADD CONSTRAINT a FOREIGN KEY ({second})")
        } else {
            String::new()
        };
        master.sql(&format!(
            "ALTER TABLE mail ADD {second} integer {constraint} REFERENCES person (id)"
        ));
        let after = open(&master.url).await.unwrap().catalog();

        for ((table, short), (_, long)) in short.iter().zip(&long) {
            for (catalog, name) in [(&before, short), (&before, long), (&after, long)] {
                assert_eq!(meaning(catalog, table, name), first);
            }
            let now = meaning(&after, table, short);
            assert!(
                if keeps { now == first } else { now.contains("ambiguous") && now.contains(long) },
                "{now}"
            );
            assert_eq!(after.joins(table).len(), 2);
        }
    }
}

async fn a_name_that_was_in_use_passes_to_no_other_key(kind: Kind) {
    let add = |column| format!("ALTER TABLE mail ADD FOREIGN KEY ({column}) REFERENCES person;");
    for (change, is_renamed) in [
        (add("person_id"), false),
        (add("recipient") + "ALTER TABLE mail DROP CONSTRAINT mail_sender_fkey", false),
        ("ALTER TABLE mail RENAME sender TO author".into(), true),
    ] {
        let master = Master::new(
            kind,
            "CREATE TABLE person (id integer PRIMARY KEY);
             CREATE TABLE mail (id integer PRIMARY KEY, person_id integer, sender integer REFERENCES person, recipient integer)",
        );
        let stack = Stack::new(&master).await;
        assert_eq!(meaning(&stack.catalog(), "mail", "person"), "sender");
        stack.close().await;
        master.sql(&change);

        // The second start has only the copy to learn from what the names meant.
        for _ in 0..2 {
            let stack = Stack::new(&master).await;
            stack.repairs().await;
            let is_right = |table, name| match meaning(&stack.catalog(), table, name) {
                now if is_renamed => now == "author",
                now => now.contains("ambiguous"),
            };
            eventually("the names are settled", async || {
                is_right("mail", "person") && is_right("person", "mails")
            })
            .await;
            stack.close().await;
        }
    }
}
