//! What happens to the master without nearcopy's doing: other writers, schema changes and faults.

use std::sync::Arc;
use std::time::Duration;

use crate::clients::think;
use crate::executor::{Owner, below, clock, one_in, pick, sleep_millis, spawn_for};
use crate::master::{Connection, Health};
use crate::scenario::{Fault, Feature, Log};
use crate::schema::KINDS;
use crate::workload::Plan;
use crate::world::World;

pub(crate) fn start(world: &Arc<World>) {
    let scenario = &world.scenario;
    let has_feed = scenario.log != Log::None;
    repeat(world, scenario.has(Feature::Backdoor), write);
    repeat(world, scenario.has(Feature::Backdoor), write);
    repeat(world, scenario.has(Feature::HotRow), hammer_one_row);
    repeat(world, scenario.has(Feature::SchemaChanges), change_schema);
    repeat(world, scenario.allows(Fault::MasterGoesDown), go_down);
    repeat(world, has_feed, log_other_work);
    repeat(world, has_feed && scenario.allows(Fault::FeedLags), lag_feed);
    repeat(world, has_feed && scenario.allows(Fault::FeedIsCut), cut_feed);
    repeat(world, has_feed && scenario.allows(Fault::FeedReplays), cut_feed_briefly);
    repeat(world, has_feed && scenario.allows(Fault::SlotIsLost), lose_slot);
}

fn repeat<F>(world: &Arc<World>, is_wanted: bool, act: fn(Arc<World>) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let world = world.clone();
    drop(spawn_for(Owner::default(), async move {
        while is_wanted && !world.is_calm() {
            act(world.clone()).await;
        }
    }));
}

/// Waits up to `millis`, and tells whether the run is still to be disturbed.
async fn bide(world: &World, millis: u64) -> bool {
    sleep_millis(below(millis)).await;
    !world.is_calm()
}

async fn run(world: &Arc<World>, plan: Plan) {
    if !plan.is_empty() {
        // It may conflict with other writers, and then does nothing.
        drop(plan.run(&Connection::for_another_program(world)).await);
    }
}

async fn write(world: Arc<World>) {
    let plan = Plan::random(&mut world.server.lock());
    run(&world, plan).await;
    think(&world).await;
}

async fn hammer_one_row(world: Arc<World>) {
    let mut is_running = bide(&world, 3000).await;
    for _ in 0..60 {
        if is_running {
            let plan = Plan::touch_hot_row(&mut world.server.lock());
            run(&world, plan).await;
        }
        is_running = !world.is_calm();
    }
}

async fn log_other_work(world: Arc<World>) {
    if bide(&world, 600).await {
        world.server.lock().extend_log();
    }
}

async fn change_schema(world: Arc<World>) {
    if !bide(&world, 2500).await {
        return;
    }
    let kind = pick(&KINDS);
    let mut server = world.server.lock();
    let mut definition = server.definitions[kind as usize];
    match below(3) {
        0 => definition.extra_index ^= true,
        1 => definition.revision += 1,
        _ if definition.extra_column.is_some() => definition.extra_column = None,
        _ => definition.extra_column = Some(server.new_mark() as u32),
    }
    world.record(format_args!("{kind:?} becomes {definition:?}"));
    server.redefine(kind, definition);
}

async fn go_down(world: Arc<World>) {
    if bide(&world, 4000).await {
        world.count(Fault::MasterGoesDown);
        world.server.lock().go_down(pick(&[Health::Refusing, Health::Hanging]));
        sleep_millis(below(pick(&[50, 1500]))).await;
        world.server.lock().health = Health::Up;
    }
}

async fn lag_feed(world: Arc<World>) {
    if bide(&world, 1500).await {
        world.count(Fault::FeedLags);
        let lag = 250 + below(1000);
        let lasts = lag + below(1500);
        world.checker.lock().feed_is_held_up(lasts);
        world.server.lock().slot.lag = Duration::from_millis(lag);
        sleep_millis(lasts).await;
        world.server.lock().slot.lag = Duration::ZERO;
    }
}

async fn cut_feed(world: Arc<World>) {
    if bide(&world, 2500).await && world.server.lock().slot.healthy_since.is_some() {
        world.count(Fault::FeedIsCut);
        let mut server = world.server.lock();
        server.cut_feed();
        if !one_in(3) {
            server.slot.refused_until = clock() + Duration::from_millis(below(700));
        }
    }
}

/// Gives the feed occasion to start again from an earlier position.
async fn cut_feed_briefly(world: Arc<World>) {
    if bide(&world, 3000).await {
        world.server.lock().cut_feed();
    }
}

async fn lose_slot(world: Arc<World>) {
    if bide(&world, 4000).await && world.server.lock().slot.confirmed.is_some() {
        world.count(Fault::SlotIsLost);
        let mut server = world.server.lock();
        server.cut_feed();
        server.slot.confirmed = None;
        server.slot.acknowledged = None;
        server.slot.refused_until = clock() + Duration::from_millis(below(300));
    }
}
