//! A mutation that should apply, and matches nothing, fails the bind.

use nearcopy::capability::Fields;

use super::dropped_fields::{Full, bind, column, mails, plain};
use super::*;

macro_rules! with_email {
    ($($name:ident: $table:literal, $layout:literal;)+) => {$(
        #[derive(Debug, Storable)]
        #[nearcopy(table = $table, layout = $layout)]
        struct $name {
            #[nearcopy(key)]
            id: i32,
            email: Option<String>,
            n: i32,
        }
    )+};
}

with_email! {
    NotRaised: "t", 0;
    Next: "t", 1;
    Later: "t", 2;
    Moved: "person", 1;
}

async fn assert_refused<S: Storable>(evolution: Evolution, cause: &str) {
    let directory = mails().await;
    let refusal = bind::<S>(directory.path(), evolution).await.unwrap_err().to_string();
    assert!(refusal.contains(cause), "{cause}: {refusal}");
    assert_eq!(column(plain::<Full>(directory.path()).await, "mail").await, ["m1", "m2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_misspelt_field_is_refused() {
    let none = Evolution::default;
    let unchanged = || none().convert_row("t", 0, Ok);
    let misnaming = |mut fields: Fields| {
        let mail = fields.remove("mail").unwrap();
        fields.insert("emial".into(), mail);
        Ok(fields)
    };
    let (no_source, no_target) = (
        r#"matches nothing: there is no field "mial"; did you mean "mail"?"#,
        r#"leads nowhere: there is no field "emial"; did you mean "email"?"#,
    );
    for (evolution, cause) in [
        (none().rename_field("t", 0, "mial", "email"), no_source),
        (none().convert_field("t", 0, "mial", Ok), no_source),
        (none().delete_field("t", 0, "mial"), no_source),
        (unchanged().rename_field("t", 0, "mial", "email"), no_source),
        (none().rename_field("t", 0, "mail", "emial"), no_target),
        (unchanged().rename_field("t", 0, "mail", "emial"), no_target),
        (none().convert_row("t", 0, misnaming), no_target),
        (none().rename_field("t", 0, "mail", "n"), "would overwrite n"),
        (unchanged().rename_field("t", 0, "mail", "n"), "would overwrite n"),
    ] {
        assert_refused::<Next>(evolution, cause).await;
    }
    assert_refused::<Later>(none().rename_field("t", 1, "mial", "email"), no_source).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wrong_table_or_layout_is_refused() {
    let none = Evolution::default;
    let rename = |table, layout| none().rename_field(table, layout, "mail", "email");
    assert_refused::<Next>(rename("people", 0), r#"names the table "people""#).await;
    assert_refused::<Next>(none().convert_row("T", 0, Ok), r#"names the table "T""#).await;
    assert_refused::<Next>(rename("t", 1), "from layout 1 does not apply").await;
    assert_refused::<NotRaised>(rename("t", 0), "the type has `layout = 0`").await;
    assert_refused::<NotRaised>(none().rename_field("t", 0, "mial", "email"), "does not apply")
        .await;
    assert_refused::<Next>(none().convert_field("t", 1, "n", Ok), "does not apply").await;
    assert_refused::<Moved>(none().rename_table("t", 0, "persons"), r#"the name "persons""#).await;
    assert_refused::<Moved>(none().rename_table("tt", 0, "person"), r#"the store has "t""#).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn what_this_store_never_had_is_no_mistake() {
    let evolution = Evolution::default()
        .rename_field("t", 0, "mail", "email")
        .convert_field("t_lines", 0, "price", Ok)
        .rename_table("basket", 0, "cart")
        .delete_table("ts", 0)
        .rename_field("t", 1, "added_in_layout_1", "dropped_since")
        .rename_field("t", 1, "id2", "dropped_too")
        .rename_field("t", 2, "email", "address");

    let directory = mails().await;
    for _ in 0..2 {
        let later = bind::<Later>(directory.path(), evolution.clone()).await.unwrap();
        assert_eq!(column(later, "email").await, ["m1", "m2"]);
    }
    let fresh = tempfile::tempdir().unwrap();
    bind::<Later>(fresh.path(), evolution).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_renamed_table_stops_at_the_layout_of_its_type() {
    let evolution = Evolution::default()
        .rename_table("t", 0, "person")
        .rename_field("t", 0, "mail", "email")
        .convert_field("person", 1, "n", |_| Ok(7.into()));
    let directory = mails().await;
    let moved = bind::<Moved>(directory.path(), evolution).await.unwrap();
    assert_eq!(column(moved, "n").await, ["0", "0"]);
}
