use std::process::Command;

use super::world::world;
use crate::harness::Fixture;

impl Fixture {
    /// What the command printed, or its error. This collector has the folder open meanwhile.
    pub fn command(&self, line: &str) -> Result<String, String> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_catchment-collector"));
        command.current_dir(self.folder.path()).args(line.split(' ')).args(["--data", "data"]);
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }
}

#[tokio::test]
async fn reports_print_as_text_json_and_csv_beside_a_collector() {
    let fixture = world().await;
    fixture.answer(0, "ams", &[(1, "BR", 300, 200), (2, "NL", 100, 0)]).await;
    std::fs::write(fixture.folder.path().join("list.csv"), "7,1,=Seven\n7,2,=Seven\n").unwrap();
    for line in ["exchanges load list.csv", "exchanges assign ams =seven", "exchanges peers AS2"] {
        fixture.command(line).unwrap();
    }
    let peering = "location,asn,as_name,country,queries,rtt_weighted_ms,rtt_coverage,query_ms_at_stake,answered_by,exchanges,is_rs_peer\n\
                   ams,1,Network 1,BR,300,200.000,1.000000,60000,ams,'=Seven,unknown\n";
    assert_eq!(fixture.command("report peering --format csv").unwrap(), peering);
    assert!(fixture.command("report peering").unwrap().contains("upper bounds"));
    let table = "region    queries  share  rtt_mean_ms  rtt_weighted_ms  rtt_coverage  rtt_p50_ms  rtt_p90_ms\n\
                 Americas      300  75.0%        200.0            200.0        100.0%       200.0       200.0\n\
                 Europe        100  25.0%            -                -          0.0%           -           -\n";
    assert_eq!(fixture.command("report origins").unwrap().split_once("\n\n").unwrap().1, table);
    let json: serde_json::Value =
        serde_json::from_str(&fixture.command("report build --region Europe --format json").unwrap())
            .unwrap();
    assert_eq!((&json["rows"][0]["queries"], &json["rows"][0]["locations"][0]), (&100.into(), &"ams".into()));

    fixture.command("report rssac002 --service-name a.example --out files").unwrap();
    let path =
        fixture.folder.path().join("files/2026/01/traffic-volume/a.example-20260101-traffic-volume.yaml");
    assert!(std::fs::read_to_string(path).unwrap().contains("dns-udp-queries-received-ipv4: 400\n"));
}

#[tokio::test]
async fn a_misspelt_name_is_an_error_and_not_an_empty_report() {
    let fixture = world().await;
    fixture.location("ams").await;
    for (line, cure) in [
        ("report routing --region Eruope", "Asia, Europe"),
        ("report moves --location asm", "there are: ams"),
        ("report origins --server nowhere", "there is no server"),
        ("report origins --anycast z6", "there is no anycast"),
    ] {
        let error = fixture.command(line).unwrap_err();
        assert!(error.contains(cure), "{error}");
    }
}
