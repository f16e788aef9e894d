//! Headless Chromium, through as much of the W3C WebDriver protocol as the tests need.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use catchment_testkit::{Process, program, wait_until};
use reqwest::blocking::Client;
use serde_json::{Value, json};
use tempfile::TempDir;
use url::Url;

/// The key under which the protocol names an element.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";
const WIDE: u32 = 1280;
const NARROW: u32 = 375;
const FLAGS: [&str; 11] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    client: Client,
    session: String,
    site: Url,
    _driver: Process,
    _profile: TempDir,
}

impl Browser {
    /// `None` if Chromium or its driver is not installed.
    pub fn start(site: Url) -> Option<Self> {
        let (chromium, profile) = (program("chromium")?, tempfile::tempdir().unwrap());
        let driver = Process::spawn(Command::new(program("chromedriver")?).arg("--port=0"));
        let started = driver.wait_for_line("started successfully on port");
        let port: u16 = started.trim().trim_end_matches('.').rsplit(' ').next().unwrap().parse().unwrap();

        let mut flags = Vec::from(FLAGS.map(String::from));
        flags.push(format!("--user-data-dir={}", profile.path().display()));
        if profile.path().metadata().unwrap().uid() == 0 {
            flags.push("--no-sandbox".into());
        }
        let no_password_manager =
            json!({"credentials_enable_service": false, "profile.password_manager_leak_detection": false});
        let capabilities = json!({"capabilities": {"alwaysMatch": {
            "goog:chromeOptions": {"binary": chromium, "args": flags, "prefs": no_password_manager},
            "goog:loggingPrefs": {"browser": "ALL"},
            "timeouts": {"implicit": 60_000},
        }}});
        let client = Client::builder().no_proxy().timeout(Duration::from_secs(300)).build().unwrap();
        let session = format!("http://127.0.0.1:{port}/session");
        let mut browser = Self { client, session, site, _driver: driver, _profile: profile };
        let id = browser.command("", capabilities)["sessionId"].take();
        browser.session = format!("{}/{}", browser.session, id.as_str().unwrap());
        browser.resize(WIDE);
        Some(browser)
    }

    fn attempt(&self, path: &str, body: Value) -> Result<Value, Value> {
        let response = self.client.post(format!("{}{path}", self.session)).json(&body).send().unwrap();
        let worked = response.status().is_success();
        let value = response.json::<Value>().unwrap()["value"].take();
        if worked { Ok(value) } else { Err(value) }
    }

    #[track_caller]
    fn command(&self, path: &str, body: Value) -> Value {
        match self.attempt(path, body) {
            Ok(value) => value,
            Err(failure) => panic!("{path}: {}", failure["message"]),
        }
    }

    fn script(&self, script: &str, argument: &str) -> Result<Value, Value> {
        self.attempt("/execute/sync", json!({"script": script, "args": [argument]}))
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        self.script(&format!("return {expression}"), "").unwrap()
    }

    pub fn visit(&self, path: &str) {
        self.command("/url", json!({"url": self.site.join(path).unwrap()}));
    }

    /// The path of the first element that matches, once there is one.
    #[track_caller]
    fn find(&self, selector: &str) -> String {
        let found = self.command("/element", json!({"using": "css selector", "value": selector}));
        format!("/element/{}", found[ELEMENT].as_str().unwrap())
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.command(&format!("{}/click", self.find(selector)), json!({}));
    }

    /// Clicks a link or a button, and waits for the next page.
    #[track_caller]
    pub fn follow(&self, selector: &str) {
        self.leave(|| self.click(selector));
    }

    /// As [`Self::follow`], and agrees to the question that the button asks.
    #[track_caller]
    pub fn follow_and_agree(&self, selector: &str) {
        self.leave(|| {
            self.click(selector);
            wait_until("the page asks", || self.attempt("/alert/accept", json!({})).ok());
        });
    }

    #[track_caller]
    fn leave(&self, act: impl FnOnce()) {
        self.evaluate("window.isOld = true");
        act();
        let arrived = "return !window.isOld && document.readyState === 'complete'";
        wait_until("the next page has loaded", || self.script(arrived, "").ok().filter(|done| *done == true));
    }

    /// Types into the field with this name, in place of what it had.
    #[track_caller]
    pub fn fill(&self, name: &str, text: &str) {
        let field = self.find(&format!("main [name='{name}']"));
        self.command(&format!("{field}/clear"), json!({}));
        self.command(&format!("{field}/value"), json!({"text": text}));
    }

    /// What the elements that match show, or hold if they are fields.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let script =
            "return [...document.querySelectorAll(arguments[0])].map(e => e.value || e.innerText.trim())";
        serde_json::from_value(self.script(script, selector).unwrap()).unwrap()
    }

    /// Waits until an element that matches shows this text.
    #[track_caller]
    pub fn expect(&self, selector: &str, text: &str) {
        let shows = || self.texts(selector).iter().any(|shown| shown.contains(text)).then_some(());
        wait_until(&format!("{selector} shows {text:?}"), shows);
    }

    /// The errors since the last call. Violations of the content security policy are among them.
    pub fn console_errors(&self) -> Vec<String> {
        let log = self.command("/se/log", json!({"type": "browser"}));
        let errors = log.as_array().unwrap().iter().filter(|entry| entry["level"] == "SEVERE");
        errors.map(|entry| entry["message"].as_str().unwrap().to_owned()).collect()
    }

    fn devtools(&self, method: &str, parameters: Value) -> Value {
        self.command("/goog/cdp/execute", json!({"cmd": method, "params": parameters}))
    }

    fn resize(&self, width: u32) {
        let metrics = json!({"width": width, "height": 720, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", metrics);
        let scheme =
            json!({"name": "prefers-color-scheme", "value": if width == NARROW { "dark" } else { "light" }});
        self.devtools("Emulation.setEmulatedMedia", json!({"features": [scheme]}));
    }

    /// Checks that the page made no error and fits a phone, in the dark theme, and a desk. If
    /// `CATCHMENT_SCREENSHOTS` names a folder, it gets a picture of each.
    #[track_caller]
    pub fn inspect(&self, name: &str) {
        for width in [NARROW, WIDE] {
            self.resize(width);
            let fits = || self.evaluate("document.documentElement.scrollWidth <= innerWidth") == true;
            wait_until(&format!("{name} fits {width} pixels"), || fits().then_some(()));
            if let Some(folder) = std::env::var_os("CATCHMENT_SCREENSHOTS") {
                let picture = self.devtools("Page.captureScreenshot", json!({"captureBeyondViewport": true}));
                let png = BASE64_STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
                std::fs::write(Path::new(&folder).join(format!("{name}-{width}.png")), png).unwrap();
            }
        }
        assert_eq!(self.console_errors(), [""; 0], "on or before {name}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "the page showed: {:?}",
                self.script("return location.href + document.body.innerText", "")
            );
        }
        // Ending the driver alone would leave the browser running.
        let _ = self.client.delete(&self.session).send();
    }
}
