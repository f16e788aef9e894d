use catchment_protocol::link::{LinkErrorKind, Method};
use catchment_protocol::settings::{Tls, User};
use serde_json::{Value, json};

use crate::mock::Mock;
use crate::rig::{Rig, settings_for};

fn names(list: &Value) -> Vec<&str> {
    list.as_object().unwrap().keys().map(String::as_str).collect()
}

#[tokio::test]
async fn a_pin_and_a_token_are_kept_when_omitted_and_the_token_is_never_shown() {
    let [probe_state, state] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let user = User { tokens: vec!["sesame".into()], ..User::default() };
    let mock =
        Mock::start_with(&user, &Tls { on_loopback: true, ..Tls::default() }, Some(probe_state.path()));
    let (url, pin) = (format!("https://127.0.0.1:{}", mock.port), mock.entry.fingerprint.clone().unwrap());
    let mut settings = settings_for([]);
    settings.settings.state = Some(state.path().into());
    let typed = json!({"url": format!(" {url}/"), "fingerprint": pin.to_lowercase(), "token": "sesame\n"});
    Rig::start(&settings).send(Method::POST, "/probes", json!({"ns1 ": typed})).await.unwrap();

    let rig = Rig::start(&settings);
    let shown = json!({"ns1": {"ipv4": "", "ipv6": "", "url": url, "fingerprint": pin, "has_token": true}});
    assert_eq!(rig.get("/probes").await, shown);
    for list in [json!({"ns1": {"url": url}}), shown.clone()] {
        assert_eq!(rig.send(Method::POST, "/probes", list).await.unwrap(), shown);
    }
    assert_eq!(rig.get("/config").await, json!({"ns1": {"anycast": {}}}));
    for (removed, cause) in [("token", "credentials refused"), ("fingerprint", "pin")] {
        rig.send(Method::POST, "/probes", json!({"ns1": {"url": url, removed: ""}})).await.unwrap();
        assert!(rig.get("/config").await["ns1"]["error"].as_str().unwrap().contains(cause));
    }
}

#[tokio::test]
async fn a_list_with_a_mistake_changes_nothing() {
    let mock = Mock::start();
    let (rig, sound) = (Rig::start(&settings_for([&mock])), json!({"ipv4": "127.0.0.1"}));
    for (list, cause) in [
        (json!({"a": sound, "b": {"ipv4": "::1"}}), "probe \"b\": \"::1\" is not an IPv4 address"),
        (json!({"a": {}}), "no address"),
        (json!({"a": {"ip4": "127.0.0.1"}}), "did you mean `ipv4`"),
        (json!({"a\u{7}": sound}), "printable"),
        (json!({"a": sound, "a ": sound}), "twice"),
        (json!({"a": {"url": "http://192.0.2.1"}}), "insecure_plain_http"),
        (json!({"a": {"ipv4": "127.0.0.1", "fingerprint": "AB:CD"}}), "64 hexadecimal digits"),
        (json!({"a": {"ipv4": "127.0.0.1", "token": "a\r\nb"}}), "without spaces"),
        (json!([]), "JSON object"),
        (json!({"login": sound}), "another name"),
        (Value::from_iter((0..129).map(|number| (number.to_string(), sound.clone()))), "at most 128"),
    ] {
        let error = rig.send(Method::POST, "/probes", list).await.unwrap_err();
        assert!(error.kind() == LinkErrorKind::Status(400) && error.to_string().contains(cause), "{error}");
    }
    assert_eq!(names(&rig.get("/probes").await), ["p00"]);
}

#[tokio::test]
async fn of_the_settings_and_the_api_the_last_to_change_the_list_is_in_force() {
    let (mock, state) = (Mock::start(), tempfile::tempdir().unwrap());
    let start = |mocks: &[&Mock]| {
        let mut settings = settings_for(mocks.iter().copied());
        settings.settings.state = Some(state.path().into());
        Rig::start(&settings)
    };
    assert_eq!(start(&[&mock]).link.delete("/deleteProbes").await, Ok(json!({})));
    assert_eq!(start(&[&mock]).get("/probes").await, json!({}));
    assert_eq!(names(&start(&[&mock, &mock]).get("/probes").await), ["p00", "p01"]);
    assert_eq!(names(&start(&[&mock]).get("/probes").await), ["p00"]);
}

#[tokio::test]
async fn a_list_that_cannot_be_saved_is_not_used() {
    let (mock, state) = (Mock::start(), tempfile::tempdir().unwrap());
    let mut settings = settings_for([&mock]);
    settings.settings.state = Some(state.path().into());
    let rig = Rig::start(&settings);
    std::fs::create_dir(state.path().join("probes.json")).unwrap();
    assert_eq!(
        rig.link.delete::<Value>("/deleteProbes").await.unwrap_err().kind(),
        LinkErrorKind::Status(500)
    );
    assert_eq!(names(&rig.get("/probes").await), ["p00"]);
}
