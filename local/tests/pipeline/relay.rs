//! A TCP relay on loopback that can spoil the answers that pass through it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use catchment_testkit::wait_until;

/// Answers without windows are shorter than this, and spoiling them would prove little.
const WORTH_SPOILING_BYTES: usize = 500;

#[derive(Debug, Clone, Copy)]
pub enum Harm {
    Cut,
    Stall(Duration),
    FlipBit,
}

#[derive(Default)]
pub struct Relay {
    /// What to do to the next answer, and how far into it.
    next: Mutex<Option<(Harm, f64)>>,
    answers: AtomicU64,
}

impl Relay {
    pub fn start(port: u16, server_port: u16) -> Arc<Self> {
        let (socket, relay) = (TcpListener::bind(("127.0.0.1", port)).unwrap(), Arc::<Self>::default());
        let shared = relay.clone();
        thread::spawn(move || {
            for client in socket.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", server_port)) else { continue };
                let (mut asking, mut asked, relay) =
                    (client.try_clone().unwrap(), server.try_clone().unwrap(), shared.clone());
                thread::spawn(move || {
                    let _ = std::io::copy(&mut asking, &mut asked);
                    let _ = asked.shutdown(Shutdown::Both);
                });
                thread::spawn(move || {
                    let _ = relay.pass_answers(&server, &client);
                    let _ = client.shutdown(Shutdown::Both);
                });
            }
        });
        relay
    }

    fn pass_answers(&self, mut server: &TcpStream, mut client: &TcpStream) -> std::io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = server.read(&mut buffer)? {
            let chunk = &mut buffer[..length];
            let worth = length >= WORTH_SPOILING_BYTES;
            let harm = self.next.lock().unwrap().take_if(|_| worth);
            let (head, tail) =
                chunk.split_at_mut(harm.map_or(0, |(_, share)| (share * length as f64) as usize));
            client.write_all(head)?;
            match harm.map(|(harm, _)| harm) {
                Some(Harm::Cut) => break,
                Some(Harm::Stall(pause)) => thread::sleep(pause),
                Some(Harm::FlipBit) => tail[0] ^= 1,
                None => {}
            }
            client.write_all(tail)?;
            self.answers.fetch_add(worth.into(), SeqCst);
        }
        Ok(())
    }

    /// Harms the next answer that has windows, at `share` (below 1) of its length.
    pub fn spoil(&self, harm: Harm, share: f64) {
        *self.next.lock().unwrap() = Some((harm, share));
        wait_until("an answer is spoiled", || self.next.lock().unwrap().is_none().then_some(()));
    }

    /// Returns just as an answer with windows has passed, while its reader is busy with it.
    pub fn wait_for_answer(&self) {
        let before = self.answers.load(SeqCst);
        for _ in 0..500_000 {
            if self.answers.load(SeqCst) > before {
                return;
            }
            thread::sleep(Duration::from_micros(200));
        }
        panic!("no answer came");
    }
}
