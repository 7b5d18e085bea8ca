//! Applications on real drivers and ORMs, which change their port and nothing else.

mod app;
mod comparison;
mod outside;
mod shop;
mod with_sqlx;

use rustix::process::Signal;

use self::app::App;
use self::comparison::Comparison;
use self::shop::Shop;
use crate::harness::Kind;

const SCHEMA: &str = include_str!("shop.sql");

macro_rules! apps {
    ($($driver:ident: $app:expr,)+) => {$(
        mod $driver {
            use super::{App, Kind};

            on_masters!([postgres, postgres18]: prints_the_same_and_reads_locally);
            on_masters!([postgres]: connects_and_reads_in_an_outage);

            async fn prints_the_same_and_reads_locally(kind: Kind) {
                super::compare(stringify!($driver), $app, kind).await;
            }

            async fn connects_and_reads_in_an_outage(kind: Kind) {
                super::outlast_the_master($app, kind).await;
            }
        }
    )+};
}

apps! {
    psycopg: App::Python("with_psycopg.py"),
    asyncpg: App::Python("with_asyncpg.py"),
    django: App::Python("with_django.py"),
    sqlalchemy: App::Python("with_sqlalchemy.py"),
    node_pg: App::Node("with_pg.cjs"),
    sqlx: App::Sqlx,
}

async fn compare(name: &str, app: App, kind: Kind) {
    Comparison::new(name, kind, SCHEMA, async |url: &str| app.run(url, None).await).await.check();
}

async fn outlast_the_master(app: App, kind: Kind) {
    let shop = Shop::new(kind, SCHEMA);
    let front = shop.front();
    let url = shop.url_at(front.port);
    // From these the front learns the login, and the replies to the driver's set-up statements.
    assert_eq!(app.run(&url, Some(1)).await, "On Bees 1");
    assert_eq!(app.run(&url, Some(2)).await, "100% Rye 2");

    shop.master.server().stop(Signal::INT);
    assert_eq!(app.run(&url, Some(3)).await, "Tides 3");
}
