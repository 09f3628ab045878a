//! One filesystem at several sites.

mod outages;
mod recovery;
mod working;

use serde_json::Value;
use stripefs_system_tests::{Cluster, eventually};

/// For polling: the metadata service may not have answered.
fn glance_at(sites: &Cluster, site: usize) -> Value {
    sites.report(&format!("status --cluster cluster/site-{site}")).1
}

fn status_at(sites: &Cluster, site: usize) -> Value {
    let status = sites.status_of(&sites.folder.join(format!("site-{site}")));
    assert!(status["meta"]["problem"].is_null(), "{status}");
    status
}

fn await_state(sites: &Cluster, reporter: usize, site: usize, state: &str) {
    eventually(&format!("site {site} was {state}"), || {
        glance_at(sites, reporter)["sites"][site]["state"] == state
    });
}

fn await_members(sites: &Cluster, reporter: usize, members: &[u64]) {
    eventually(&format!("the view was {members:?}"), || {
        let own = &glance_at(sites, reporter)["sites"][reporter];
        own["view"]["members"] == Value::from(members) && own["state"] == "active"
    });
}

fn await_rest(sites: &Cluster) {
    let is_at_rest = |site: &Value| {
        site["state"] == "active"
            && ["lag_entries", "lag_bytes", "controlled_objects"].iter().all(|field| site[field] == 0)
    };
    eventually("the sites came to rest", || {
        (0..3).all(|site| {
            glance_at(sites, site)["sites"].as_array().is_some_and(|all| all.iter().all(is_at_rest))
        })
    });
}

/// With every site cut off, so that each can show only what it has itself.
fn assert_alike(sites: &Cluster) {
    await_rest(sites);
    sites.shell("stripefs sites isolate 0; stripefs sites isolate 1");
    (0..3).for_each(|site| await_state(sites, site, site, "cut-off"));
    sites.shell(
        r#"describe() {
             cd mnt/$1
             find . -printf '%p %y %i %m %U:%G %n %s %T@ %C@ %l\n' | sort
             find . -type f -exec md5sum {} + | sort
             find . -print0 | sort -z | xargs -0 getfattr -hd -m -
           }
           for site in 0 1 2; do (describe $site) > tree-$site; diff tree-0 tree-$site; done
           for site in 0 1 2; do stripefs fsck --cluster cluster/site-$site; done
           stripefs sites reconnect"#,
    );
    await_rest(sites);
}
