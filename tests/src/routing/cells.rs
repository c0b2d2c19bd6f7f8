//! Which cell a caller picks, and which accepts.

use super::units::{ALICE, callee, caller};
use crate::rig::*;

const BOTH: &str = "a@east-a b@east-b";

fn with_cells(cells: &str) -> String {
    edited(SPACE, "{code: east, ranges", &format!("{{code: east, cells: [{cells}], ranges"))
}

#[tokio::test]
async fn cells_share_by_weight_unless_the_callers_own_comes_first() {
    let space = with_cells("{code: east-a, weight: 1}, {code: east-b, weight: 3}");
    caller(&space, "unitPolicy: UNIT, cellPolicy: ANY", "east-a", BOTH)
        .await
        .spreads(ALICE, &[("a", 25.0), ("b", 75.0)])
        .await;
    for live in ["unitPolicy: UNIT, cellPolicy: PREFER_LOCAL_CELL", "unitPolicy: UNIT", ""] {
        assert_eq!(caller(&space, live, "east-a", BOTH).await.reach("/", ALICE).await, "a", "{live}");
    }
}

#[tokio::test]
async fn an_empty_unpinned_cell_is_skipped() {
    for live in ["unitPolicy: UNIT", "", "defaultCellThreshold: 2"] {
        assert_eq!(
            caller(SPACE, live, "east-a", "b@east-b c@east-b d@east-b").await.reach("/", ALICE).await,
            "b c d",
            "{live}"
        );
    }
}

#[tokio::test]
async fn a_cell_below_its_threshold_spills_no_more_than_the_others_can_spare() {
    let members = "a@east-a b1@east-b b2@east-b";
    let live = |remotes: &str| format!("unitPolicy: UNIT, defaultCellThreshold: 4, cellRemotes: [{remotes}]");
    assert_eq!(caller(SPACE, &live(""), "east-a", members).await.reach("/", ALICE).await, "a");
    let one_spare = caller(SPACE, &live("{name: east-b, threshold: 1}"), "east-a", members).await;
    one_spare.spreads(ALICE, &[("a", 50.0), ("b1", 25.0), ("b2", 25.0)]).await;
    let two_spare = caller(SPACE, &live("{name: east-b, threshold: 0}"), "east-a", members).await;
    two_spare.spreads(ALICE, &[("a", 33.3), ("b1", 33.3), ("b2", 33.3)]).await;
    caller(SPACE, "defaultCellThreshold: 2", "east-a", members)
        .await
        .spreads(ALICE, &[("a", 50.0), ("b1", 25.0), ("b2", 25.0)])
        .await;
}

#[tokio::test]
async fn spill_over_goes_to_the_callers_cloud_first() {
    for (cloud, reached) in [("red", "a b1 b2"), ("blue", "a c1 c2")] {
        let cells = format!(
            "{{code: east-a, labels: {{cloud: {cloud}}}}}, {{code: east-b, labels: {{cloud: red}}}}, {{code: east-c, labels: {{cloud: blue}}}}"
        );
        let space = edited(SPACE, "{code: east-a}, {code: east-b}", &cells);
        let live = "unitPolicy: UNIT, cellRemotes: [{name: east-a, threshold: 2}]";
        assert_eq!(
            caller(&space, live, "east-a", "a@east-a b1@east-b b2@east-b c1@east-c c2@east-c")
                .await
                .reach("/", ALICE)
                .await,
            reached
        );
    }
}

#[tokio::test]
async fn within_a_cell_the_callers_cluster_comes_first() {
    let policy = service("livePolicy: {unitPolicy: UNIT}");
    let builder =
        builder("caller", &[SPACE, &policy], "a@east-a,x-live-cluster=one b@east-a,x-live-cluster=two");
    assert_eq!(
        Rig::of(builder.location(at("east-a").label("x-live-cluster", "two"))).await.reach("/", ALICE).await,
        "b"
    );
}

#[tokio::test]
async fn callers_and_providers_agree_on_a_pin_under_every_policy() {
    let space = with_cells("{code: east-a, weight: 1}, {code: east-b, weight: 1, prefixes: [al]}");
    for live in ["unitPolicy: UNIT", "unitPolicy: CENTER", ""] {
        assert_eq!(caller(&space, live, "east-a", BOTH).await.reach("/", ALICE).await, "b", "{live}");
        assert_eq!(ask(&callee(&space, live, "east-a").await, "/", ALICE).await, "wrong_cell", "{live}");
        assert_eq!(
            caller(&space, live, "east-a", "a@east-a").await.ask("/", ALICE).await,
            "no_instance",
            "{live}"
        );
    }
}

#[tokio::test]
async fn a_pin_to_a_closed_cell_is_ignored_by_both_sides() {
    let space = with_cells("{code: east-a, weight: 1}, {code: east-b, allows: [alice], accessMode: READ}");
    let live = "unitPolicy: UNIT, writeProtect: true, methods: [POST]";
    let (rig, a, b) = (
        caller(&space, live, "", BOTH).await,
        callee(&space, live, "east-a").await,
        callee(&space, live, "east-b").await,
    );
    assert_eq!([rig.reach("GET /", ALICE).await, rig.reach("POST /", ALICE).await], ["b", "a"]);
    assert_eq!([ask(&a, "POST /", ALICE).await, ask(&b, "POST /", ALICE).await], ["alice/", "cell_closed"]);
}

#[tokio::test]
async fn a_lane_that_is_only_in_a_cell_which_cannot_be_used_falls_back() {
    let route = |cells: &str| {
        edited(SPACE, "{code: east, ranges", &format!("{{code: east, cells: [{cells}], ranges"))
    };
    for (space, reached) in [
        (SPACE.to_owned(), "beta"),
        (edited(SPACE, "{code: east-b}", "{code: east-b, accessMode: NONE}"), "stable"),
        (route("{code: east-a, weight: 1}, {code: east-b, weight: 0}"), "stable"),
        (route("{code: east-a, allows: [alice]}, {code: east-b, weight: 1}"), "stable"),
    ] {
        let policy = service("livePolicy: {unitPolicy: UNIT}");
        let rig =
            Rig::of(builder("caller", &[&space, LANES, &policy], "stable@east-a beta@east-b+beta")).await;
        assert_eq!(rig.reach("/", &[("x-live-uid", "alice"), ("x-lane-code", "beta")]).await, reached);
    }
}
