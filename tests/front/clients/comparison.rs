//! One application's run on the master, beside its run through the front.

use super::shop::Shop;
use crate::harness::Kind;

struct Run {
    printed: String,
    /// The reads that reached the master, by its own log.
    reads: Vec<String>,
}

impl Run {
    async fn new(shop: &Shop, port: u16, app: impl AsyncFn(&str) -> String) -> Self {
        let printed = app(&shop.url_at(port)).await;
        Self { printed, reads: shop.logged_reads() }
    }
}

pub(super) struct Comparison {
    name: String,
    direct: Run,
    fronted: Run,
}

impl Comparison {
    /// Gives `app` the URL of each of two equal databases, and prints the share of local reads.
    pub(super) async fn new(
        name: &str,
        kind: Kind,
        schema: &str,
        app: impl AsyncFn(&str) -> String,
    ) -> Self {
        let shop = Shop::new(kind, schema);
        let direct = Run::new(&shop, shop.master.server().port, &app).await;

        let shop = Shop::new(kind, schema);
        let front = shop.front();
        let fronted = Run::new(&shop, front.port, &app).await;

        let all = direct.reads.len();
        let local = all.saturating_sub(fronted.reads.len());
        let share = 100 * local / all.max(1);
        println!("{name}: {local} of {all} reads ({share}%) never reach the master");
        Self { name: name.into(), direct, fronted }
    }

    /// Both runs print the same, and at least three in four reads never reach the master.
    pub(super) fn check(&self) {
        let Self { name, direct, fronted } = self;
        for (through_front, on_master) in fronted.printed.lines().zip(direct.printed.lines()) {
            assert_eq!(through_front, on_master, "{name}");
        }
        assert_eq!(fronted.printed, direct.printed, "{name}");

        let (all, passed) = (direct.reads.len(), &fronted.reads);
        assert!(all > 0, "the log shows no reads of {name}");
        assert!(4 * passed.len() <= all, "of {all} reads of {name}, the master ran {passed:#?}");
    }
}
