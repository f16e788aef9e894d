//! `catchment demo` in a folder that is kept.

use catchment_testkit::wait_until;
use serde_json::json;

use crate::programs::{Api, TOKEN, catchment, http_client};

#[test]
fn what_was_set_in_a_demos_folder_stays_at_the_next_start() {
    let folder = tempfile::tempdir().unwrap();
    let start = || Api::of(catchment().arg("demo").arg("--data").arg(folder.path()));
    let (process, api) = start();
    let seeded = wait_until("the demo answers", || api.get("presence"));
    for (path, body) in [("peers", json!({"peers": [7]})), ("locations/amsterdam", json!({"exchanges": [2]}))]
    {
        let request = http_client().put(format!("{}/api/v1/presence/{path}", api.0)).bearer_auth(TOKEN);
        request.json(&body).send().unwrap().error_for_status().unwrap();
    }
    let set = api.get("presence").unwrap();
    assert!(seeded["loaded"]["exchanges"] == 11 && seeded != set, "{seeded}");
    drop(process);

    let (_process, api) = start();
    assert_eq!(wait_until("the demo answers again", || api.get("presence")), set);
}
