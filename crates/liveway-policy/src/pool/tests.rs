//! A pool that is changed one instance at a time, against one that is built from the same instances.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;

use super::member::hash_of;
use super::{Change, Pool, Set};
use crate::explain::{Question, explain};
use crate::load::load;
use crate::snapshot::Snapshot;
use crate::{Document, Instance, Location};

const POLICY: &str = "
- spec:
    id: shop
    units:
      - {code: east, type: CENTER, cells: [{code: east-a}, {code: east-b}]}
      - {code: west, cells: [{code: west-a}]}
    variables: [{name: user, sources: [{name: query, scope: QUERY, key: user}]}]
    unitRules:
      - id: users
        variable: user
        variableSource: query
        variableFunction: BKDRHash
        modulo: 10000
        units: [{code: east, ranges: [{from: 0, to: 5000}]}, {code: west, ranges: [{from: 5000, to: 10000}]}]
    domains: [{host: shop.test, paths: [{path: /, ruleId: users}]}]
- id: releases
  defaultSpace: true
  lanes: [{code: stable, defaultLane: true}, {code: beta}]
  rules: [{id: testers, laneCode: beta, conditions: [{type: header, key: x-beta, values: ['1']}]}]
- name: svc
  aliases: [shop.test]
  groups:
    - defaultGroup: true
      servicePolicy:
        routePolicies:
          - name: versions
            tagRules:
              - conditions: [{type: header, key: x-new, values: ['1']}]
                destinations: [{conditions: [{key: version, values: [v2]}]}]
";

/// The instances that a pool should have, by address.
type Model = BTreeMap<String, Arc<Instance>>;

fn empty_snapshot() -> Snapshot {
    let loaded = load(&[Document::new("policy.yaml", POLICY)]).unwrap();
    Snapshot::of(&loaded, "gateway", &Location::new().unit("east").cell("east-a").label("cluster", "one"))
}

fn built_from(model: &Model, empty: &Snapshot) -> Snapshot {
    let mut snapshot = empty.clone();
    snapshot.set("svc", &Vec::from_iter(model.values().cloned()), |_, _| ());
    snapshot
}

/// An instance that differs from a plain one in each respect with a chance of one in `rarity`.
fn random_instance(address: &str, rarity: u32, random: &mut Rng) -> Instance {
    let mut one_of = |usual, others: &[&'static str]| {
        if random.u32(..rarity) == 0 { others[random.usize(..others.len())] } else { usual }
    };
    let cell = one_of("east-a", &["east-b", "west-a", "west-", "north-a", "-"]);
    let (unit, suffix) = cell.split_once('-').unwrap();
    let location = Location::new().unit(unit).cell(if suffix.is_empty() { "" } else { cell });

    Instance::new("svc", address)
        .unwrap()
        .located(location.lane(one_of("", &["beta"])))
        .label("weight", one_of("3", &["0", "1", "7"]))
        .label("version", one_of("v1", &["v2"]))
        .label("state", one_of("healthy", &["hangup"]))
        .label("protocol", one_of("http", &["h2"]))
        .label("cluster", one_of("one", &["two"]))
}

/// What a balancer can draw from a set: each member's address, with the points of weight that lead to it.
fn draws(pool: &Pool, set: &Set) -> BTreeMap<String, u64> {
    let counted_off: Vec<_> = (0..pool.size(set)).map(|position| pool.nth(set, position).unwrap()).collect();
    assert!(pool.members_of(set).eq(counted_off.iter().copied()));
    assert_eq!(pool.nth(set, pool.size(set)), None);
    assert_eq!(pool.at_weight(set, pool.weight(set)), None);

    let mut points: BTreeMap<_, _> = counted_off.iter().map(|&member| (member, 0)).collect();
    assert_eq!(points.len(), counted_off.len(), "a member is in the set twice");
    for point in 0..pool.weight(set) {
        *points.get_mut(&pool.at_weight(set, point).unwrap()).unwrap() += 1;
    }

    let by_address = |(position, points): (usize, u64)| {
        let member = &pool.members[position];
        assert!(set.contains(member.bucket));
        assert_eq!(points, u64::from(member.weight));
        (member.instance.address().to_owned(), points)
    };
    points.into_iter().map(by_address).collect()
}

/// The sets that routing starts from.
fn sets(pool: &Pool) -> Vec<&Set> {
    let mut sets = vec![&pool.healthy, &pool.spaceless, &pool.without_cell, &pool.same_cluster];
    sets.push(pool.groups.get("".into()));
    sets.extend((0..2).map(|unit| pool.units.get(unit)));
    sets.extend((0..3).map(|cell| pool.cells.get(cell)));
    sets.extend(["stable", "beta"].map(|code| pool.lanes.find(|lane| lane.code == code)));
    sets.extend(&pool.destinations);
    sets
}

fn assert_routes_alike(changed: &Snapshot, built: &Snapshot) {
    for user in ["alice", "bob"] {
        for header in ["x-none", "x-beta", "x-new"] {
            let url = format!("http://shop.test/?user={user}");
            let question = Question::new(&url, "GET", [(header, "1")], None).unwrap();
            let answer = |snapshot| explain(snapshot, None, &question, 0).summary();
            assert_eq!(answer(changed), answer(built), "{user} with {header}");
        }
    }

    let changed = &changed.target("svc").unwrap().pool;
    let built = &built.target("svc").unwrap().pool;
    assert_eq!(changed.members.len(), built.members.len());
    assert_eq!(changed.has_http2_members, built.has_http2_members);
    assert_eq!(changed.has_drained, built.has_drained);
    assert_eq!(changed.is_all_spaceless(), built.is_all_spaceless());

    for (changed_set, built_set) in sets(changed).into_iter().zip(sets(built)) {
        assert_eq!(draws(changed, changed_set), draws(built, built_set));
    }
    for member in built.members.iter() {
        let position = changed.member_with_hash(member.hash).unwrap();
        assert_eq!(changed.members[position].instance, member.instance);
    }
}

/// Grows a pool to most of `address_count` instances, empties it nearly, and grows it again.
fn change_at_random(seed: u64, address_count: usize, rarity: u32) {
    let mut random = Rng::with_seed(seed);
    let empty = empty_snapshot();
    let mut model = Model::new();
    let mut snapshot = empty.clone();

    for round in 0..24 {
        let earlier = snapshot.clone();
        let earlier_model = model.clone();
        let removals_in_ten = if (8..16).contains(&round) { 9 } else { 1 };
        let batch = (0..=address_count / 3).map(|_| format!("host{}:80", random.usize(..address_count)));

        let mut changes = Vec::new();
        for address in batch.collect::<BTreeSet<_>>() {
            if random.u32(..10) < removals_in_ten {
                model.remove(&address);
                changes.push(Change::Remove(address.into()));
            } else {
                let instance = Arc::new(random_instance(&address, rarity, &mut random));
                model.insert(address, instance.clone());
                changes.push(Change::Put(instance));
            }
        }

        let target = earlier.target("svc").unwrap();
        snapshot.change(target, &changes, |pool, positions| {
            assert!(pool.members.positions() <= 2 * address_count, "vacant positions are used again");
            for (position, member) in target.pool.members.entries() {
                let address = member.instance.address();
                let expected = model.contains_key(address).then_some(position);
                assert_eq!(pool.member_with_hash(hash_of(address)), expected);
            }
            for (position, member) in pool.members.entries() {
                let before = target.pool.members.get(position);
                assert!(
                    positions.contains(&position) || before.is_some_and(|it| it.instance == member.instance)
                );
            }
        });

        assert_routes_alike(&snapshot, &built_from(&model, &empty));
        if round % 8 == 0 {
            // Requests may still be using the earlier pool.
            assert_routes_alike(&earlier, &built_from(&earlier_model, &empty));
        }
    }
}

#[test]
fn a_changed_pool_routes_as_a_new_one_while_buckets_come_and_go() {
    for seed in 0..40 {
        change_at_random(seed, 2 + seed as usize, 3);
    }
}

#[test]
fn a_changed_pool_routes_as_a_new_one_while_chunks_come_and_go() {
    for seed in 0..2 {
        change_at_random(seed, 1_000, 30);
    }
}

#[test]
fn a_pool_is_built_anew_for_many_changes_or_once_it_is_mostly_vacant() {
    let addresses: Vec<_> = (0..100).map(|number| format!("host{number}:80")).collect();
    let instance = |address: &String| (address.clone(), Arc::new(Instance::new("svc", address).unwrap()));
    let mut snapshot = built_from(&addresses.iter().map(instance).collect(), &empty_snapshot());

    let full = snapshot.target("svc").unwrap().clone();
    assert!(!full.pool.is_better_rebuilt(1));
    assert!(full.pool.is_better_rebuilt(50));

    let removals: Vec<_> = addresses[..80].iter().map(|address| Change::Remove(address.into())).collect();
    snapshot.change(&full, &removals, |pool, _| assert!(pool.is_better_rebuilt(1)));
}
