//! The commands that load exchanges, and set each location's exchanges and the existing peers.

use std::fs::File;
use std::path::PathBuf;

use anyhow::Context;
use catchment_protocol::secret::Secret;
use catchment_protocol::settings::read_text;

use crate::access::command_line_actor;
use crate::analysis::exchanges::{self, Download, ExchangeName, Import, PEERINGDB_URL, Presence};
use crate::settings::Settings;
use crate::sheet::{Cell, Columns};
use crate::storage::Storage;

const KEY_VARIABLE: &str = "PEERINGDB_API_KEY";

#[derive(Debug, clap::Subcommand)]
pub(in crate::cli) enum Command {
    /// Load PeeringDB's ix and netixlan as JSON, or a CSV of id,asn,location; gzipped or not
    Load {
        /// The files, or - for standard input
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Load ix and netixlan from PeeringDB's API, with the key in PEERINGDB_API_KEY if that is set
    Download {
        /// The API, or a mirror of it
        #[arg(long, default_value = PEERINGDB_URL)]
        url: String,
    },
    /// Find loaded exchanges by name, city or country
    Search { text: Option<String> },
    /// Replace the exchanges of a location; with none, remove them
    Assign {
        location: String,
        /// Names or ids
        #[arg(value_name = "EXCHANGE")]
        exchanges: Vec<String>,
    },
    /// Replace the list of networks that you peer with already
    #[command(group = clap::ArgGroup::new("list").required(true))]
    Peers {
        #[arg(value_name = "ASN", group = "list")]
        asns: Vec<String>,
        /// Read the ASNs from a file
        #[arg(long, group = "list")]
        file: Option<PathBuf>,
        /// Empty the list
        #[arg(long, group = "list")]
        none: bool,
    },
    /// Show what is loaded, each location's exchanges and the peers
    Show {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub async fn run(self, settings: &Settings) -> anyhow::Result<()> {
        let store = &crate::cli::open_existing_store(settings).await?.by(&command_line_actor());
        let text = match self {
            Self::Load { files } => load(store, read(&files)?).await?,
            Self::Download { url } => {
                let key = std::env::var(KEY_VARIABLE).ok().map(Secret::new);
                load(store, Download::new(&url, key.as_ref())?.run().await?).await?
            }
            Self::Search { text } => list(&exchanges::search(store, &text.unwrap_or_default()).await?),
            Self::Assign { location, exchanges: names } => {
                let ids = exchanges::resolve(store, &names).await?;
                exchanges::assign(store, location.trim(), &ids).await?;
                describe(&exchanges::presence(store).await?)
            }
            Self::Peers { asns, file, none: _ } => {
                let text = file.map_or_else(|| Ok(asns.join(" ")), |file| read_text(&file))?;
                exchanges::set_peers(store, &exchanges::parse_asns(&text)?).await?;
                let count = store.control.peers().await?.len();
                format!("There are {count} existing peer(s).\n")
            }
            Self::Show { json: true } => {
                serde_json::to_string_pretty(&exchanges::presence(store).await?)? + "\n"
            }
            Self::Show { json: false } => describe(&exchanges::presence(store).await?),
        };
        Ok(crate::cli::print(text)?)
    }
}

fn read(files: &[PathBuf]) -> anyhow::Result<Import> {
    let mut import = Import::default();
    for path in files {
        let name = path.display().to_string();
        match name.as_str() {
            "-" => import.add_file("standard input", std::io::stdin())?,
            _ => import.add_file(&name, File::open(path).with_context(|| format!("cannot read {name}"))?)?,
        }
    }
    Ok(import)
}

async fn load(store: &Storage, import: Import) -> anyhow::Result<String> {
    let loaded = exchanges::load(store, import).await?;
    let next = if loaded.memberships == 0 { " Load netixlan too." } else { "" };
    Ok(format!("There are {loaded}.{next}\n"))
}

fn list(exchanges: &[ExchangeName]) -> String {
    let columns = Columns::of(exchanges)
        .add("id", |exchange| Cell::whole(exchange.id))
        .add("name", |exchange| Cell::text(&exchange.name))
        .add("place", |exchange| Cell::text(exchange.place()))
        .add("members", |exchange| Cell::whole(exchange.members));
    columns.done().to_text()
}

fn describe(Presence { loaded, locations, peers }: &Presence) -> String {
    let locations = Columns::of(locations).add("location", |row| Cell::optional(Some(&row.location))).add(
        "exchanges",
        |row| {
            Cell::text(
                row.exchanges.iter().map(|exchange| exchange.name.as_str()).collect::<Vec<_>>().join("; "),
            )
        },
    );
    let peers: String = peers.iter().flat_map(|asn| [" AS".into(), asn.to_string()]).collect();
    let peers = if peers.is_empty() { " none" } else { &peers };
    format!("There are {loaded}.\n\n{}\nExisting peers:{peers}\n", locations.done().to_text())
}
