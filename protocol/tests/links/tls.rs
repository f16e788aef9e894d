use std::path::{Path, PathBuf};

use catchment_protocol::link::{Endpoint, LinkError, LinkErrorKind};
use catchment_protocol::listen::{Limits, Listener};
use catchment_protocol::settings::Tls;
use catchment_protocol::state::write_atomically;
use catchment_protocol::tls::{ClientCertificate, Fingerprint, Trust, ensure_fingerprint, learn_fingerprint};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::server::{PATIENCE, Server, greet, greeter};

struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    folder: tempfile::TempDir,
}

impl Authority {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, folder: tempfile::tempdir().unwrap() };
        std::fs::write(authority.file(), authority.issuer.pem()).unwrap();
        authority
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("ca.pem")
    }

    /// Issues a certificate for a host, over the files of its last one.
    fn issue(&self, host: &str) -> ClientCertificate {
        let signing_key = KeyPair::generate().unwrap();
        let signed = CertificateParams::new([host.to_owned()]).unwrap().signed_by(&signing_key, &self.issuer);
        let [certificate, key] = ["crt", "key"].map(|kind| self.folder.path().join(format!("{host}.{kind}")));
        write_atomically(&certificate, signed.unwrap().pem().as_bytes()).unwrap();
        write_atomically(&key, signing_key.serialize_pem().as_bytes()).unwrap();
        ClientCertificate { certificate, key }
    }

    fn section_for(&self, host: &str) -> Tls {
        let ClientCertificate { certificate, key } = self.issue(host);
        Tls { certificate: Some(certificate), key: Some(key), ..Tls::default() }
    }
}

fn start(tls: &Tls, state_dir: Option<&Path>) -> Server {
    Server::start(greeter(), tls, state_dir, Limits::default())
}

async fn trusting(server: &Server, trust: Trust) -> Result<String, LinkError> {
    greet(Endpoint { trust, ..server.endpoint() }).await
}

#[tokio::test]
async fn a_self_made_certificate_lasts_and_only_its_pin_gets_through() {
    let (folder, tls) = (tempfile::tempdir().unwrap(), Tls { on_loopback: true, ..Tls::default() });
    let (pin, other) = (ensure_fingerprint(&tls, Some(folder.path())).unwrap(), Fingerprint::of(b"other"));
    let server = start(&tls, Some(folder.path()));
    assert_eq!(learn_fingerprint(&server.url, PATIENCE).await, Ok(pin));
    assert_eq!(trusting(&server, Trust::Pins(vec![other, pin])).await.unwrap(), "hello");
    let error = trusting(&server, Trust::Pins(vec![other])).await.unwrap_err();
    assert!(error.to_string().contains(&pin.to_string()) && !error.may_retry(), "{error}");
    for trust in [Trust::System, Trust::Pins(Vec::new())] {
        assert_eq!(trusting(&server, trust).await.unwrap_err().kind(), LinkErrorKind::Untrusted);
    }
}

#[tokio::test]
async fn a_ca_file_vouches_only_for_its_own_certificates_and_their_names() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let ask = async |tls: Tls| trusting(&start(&tls, None), Trust::CaFile(ours.file())).await;
    assert_eq!(ask(ours.section_for("127.0.0.1")).await.unwrap(), "hello");
    assert_eq!(ask(ours.section_for("ns1.example")).await.unwrap_err().kind(), LinkErrorKind::Untrusted);
    assert_eq!(ask(theirs.section_for("127.0.0.1")).await.unwrap_err().kind(), LinkErrorKind::Untrusted);
}

#[tokio::test]
async fn a_renewed_certificate_is_served_and_half_a_renewal_is_not() {
    let authority = Authority::new("ours");
    let tls = authority.section_for("127.0.0.1");
    let server = start(&tls, None);
    let first = learn_fingerprint(&server.url, PATIENCE).await.unwrap();
    std::fs::copy(authority.issue("stray").certificate, tls.certificate.as_ref().unwrap()).unwrap();
    assert_eq!(trusting(&server, Trust::Pins(vec![first])).await.unwrap(), "hello");
    authority.issue("127.0.0.1");
    let second = ensure_fingerprint(&tls, None).unwrap();
    assert_ne!(first, second);
    assert_eq!(trusting(&server, Trust::Pins(vec![second])).await.unwrap(), "hello");
}

#[tokio::test]
async fn a_client_ca_keeps_out_readers_that_it_did_not_sign() {
    let (ours, theirs) = (Authority::new("ours"), Authority::new("theirs"));
    let server = start(&Tls { client_ca: Some(ours.file()), ..ours.section_for("127.0.0.1") }, None);
    let show = |client_certificate| {
        greet(Endpoint { trust: Trust::CaFile(ours.file()), client_certificate, ..server.endpoint() })
    };
    assert_eq!(show(Some(ours.issue("reader"))).await.unwrap(), "hello");
    assert_eq!(show(Some(theirs.issue("reader"))).await.unwrap_err().kind(), LinkErrorKind::Denied);
    assert_eq!(show(None).await.unwrap_err().kind(), LinkErrorKind::Denied);
    assert!(learn_fingerprint(&server.url, PATIENCE).await.is_ok());
}

#[tokio::test]
async fn the_wrong_scheme_is_named_in_both_directions() {
    let authority = Authority::new("ours");
    let (secure, plain) = (start(&authority.section_for("127.0.0.1"), None), Server::plain(greeter()));
    for (server, scheme, advice) in [(secure, "http", "use https://"), (plain, "https", "does not speak TLS")]
    {
        let mut endpoint = server.endpoint();
        endpoint.urls[0].set_scheme(scheme).unwrap();
        let error = greet(endpoint).await.unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
}

#[test]
fn beyond_loopback_tls_is_on_unless_the_settings_say_insecure() {
    let gets_tls =
        |address: &str, tls: &Tls| Listener::check(address.parse().unwrap(), tls, Limits::default());
    let insecure = Tls { insecure_plain_http: true, ..Tls::default() };
    assert_eq!(gets_tls("[::1]:1", &Tls::default()), Ok(false));
    assert_eq!(gets_tls("0.0.0.0:1", &Tls::default()), Ok(true));
    assert_eq!(gets_tls("0.0.0.0:1", &insecure), Ok(false));
    assert!(gets_tls("0.0.0.0:1", &Tls { on_loopback: true, ..insecure }).is_err());
}
