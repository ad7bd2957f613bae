//! A meter that fails costs its own values and nothing else, and the gap is recorded.

use std::net::TcpStream;
use std::time::Duration;

use nix::sys::signal::Signal;

use pmbench_testing::simulator::{Background, Device, read_request, reply, stream_on};
use pmbench_testing::{FILES, Lab, Row, assert_mentions, number, wait_for};

const GREETING: &str = include_str!("../fixtures/relay-version-1.jsonl");

fn domain(lab: &Lab, run: &str, name: &str) -> Row {
    lab.rows("out/energy.csv")
        .into_iter()
        .find(|row| [&row["run"], &row["energy_domain"]] == [run, name])
        .expect(name)
}

#[track_caller]
fn assert_lost(lab: &Lab, name: &str) {
    let row = domain(lab, "1", name);
    assert!(row["power_w"].is_empty() && number(&row, "gap_s") > 0.5, "{row:?}");
    // What comes before the cause is the length of the gap.
    let (_, cause) = row["note"].split_once(": ").unwrap();
    lab.snapshot_stored(&format!("note of {name}"), cause);
    let samples = lab.rows("out/samples.csv");
    assert!(samples.iter().any(|sample| sample["channel"] == name && sample["value"].is_empty()));
}

#[test]
fn each_way_that_a_server_fails_costs_only_its_own_values() {
    type Fault = fn(&mut TcpStream);
    const ENDLESS: &str = "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n[";
    let faults: [(&str, Fault); 8] = [
        ("hangs", |_| std::thread::sleep(Duration::from_secs(10))),
        ("drips", |s| stream_on(s, ENDLESS, b"1,", Duration::from_millis(100))),
        ("floods", |s| stream_on(s, ENDLESS, &[b' '; 1 << 16], Duration::ZERO)),
        ("refuses", |s| reply(s, "401 Unauthorized", "")),
        ("breaks", |s| reply(s, "500 Internal Server Error", "")),
        ("garbles", |s| reply(s, "200 OK", "{\"apower\": 1")),
        ("zero", |s| reply(s, "200 OK", "{\"apower\": 0}")),
        ("hangs-up", |_| {}),
    ];
    let (lab, mut tables, mut servers) = (Lab::new(), String::new(), Vec::new());
    for (name, fault) in
        faults.into_iter().chain([("sound", (|s| reply(s, "200 OK", "{\"apower\": 90}")) as Fault)])
    {
        let data = lab.path("data");
        let (server, address) = Background::serving(move |mut stream| {
            read_request(&mut stream);
            let is_loaded =
                std::fs::read_dir(&data).is_ok_and(|mut entries| entries.next().is_some());
            if is_loaded {
                fault(&mut stream)
            } else {
                reply(&mut stream, "200 OK", "{\"apower\": 50}")
            }
        });
        tables += &format!(
            "[[collector]]\nkind = 'pdu'\nname = '{name}'\nprotocol = 'shelly'\nurl = 'http://{address}'\ntimeout = '2s'\n"
        );
        servers.push(server);
    }
    lab.configure(&format!("{FILES}{tables}"));
    let swept = lab.sweep(
        "--strict --set workload.runtime=4s --set sweep.idle=1s --set sweep.energy_domain=sound",
    );
    swept.expect(0, &["sensor-failed"]);

    faults.iter().for_each(|(name, _)| assert_lost(&lab, name));
    let run = lab.run_on("files");
    assert!(
        (number(&run, "power_w") - 90.0).abs() < 1e-6 && number(&run, "cpu_s_per_gib") > 0.0,
        "{run:?}"
    );
    assert_eq!([&run["status"], &run["simulated"]], ["ok", "false"]);
}

#[test]
fn a_meter_that_is_unplugged_or_a_relay_that_restarts_is_taken_up_again() {
    let lab = Lab::new();
    let plug = |port: &str| {
        Device::start(&lab, &format!("simulate powenetics --link {port} --watts-per-load 0"))
    };
    let (usb, _relayed) = (plug("usb"), plug("relayed"));
    let relay = Device::start(&lab, "serve --serial relayed --listen 127.0.0.1:0");
    let address = relay.key("tcp").to_owned();
    lab.configure(&format!("{FILES}{}{}name = 'relay'", usb.table, relay.table));

    let sweep = lab.start_sweep(
        "--set workload.runtime=3s --set workload.ramp_time=2s --set sweep.repetitions=2",
    );
    lab.await_job_file("data");
    for device in [usb, relay] {
        device.process.signal(Signal::SIGTERM).expect(0, &[]);
    }
    wait_for("the first run", || sweep.stderr().contains("[1/2]").then_some(()));
    let _back =
        (plug("usb"), Device::start(&lab, &format!("serve --serial relayed --listen {address}")));
    sweep.wait().expect(0, &["sensor-failed"]);

    assert_lost(&lab, "powenetics");
    assert_lost(&lab, "relay");
    for name in ["powenetics", "relay"] {
        assert!((number(&domain(&lab, "2", name), "power_w") - 73.0).abs() < 0.1);
    }
}

#[test]
fn lost_packets_are_counted_and_a_few_cost_no_value() {
    // One in a hundred is lost.
    let lines: Vec<_> = GREETING.split_inclusive('\n').collect();
    let (_server, address) = Background::serving(move |mut stream| {
        stream_on(&mut stream, lines[0], lines[1].as_bytes(), Duration::from_millis(100))
    });
    let lab = Lab::with(&format!("{FILES}[[collector]]\nkind = 'powenetics'\ntcp = '{address}'"));
    lab.sweep("--set workload.runtime=3s").expect(0, &["meter-gap"]);
    let row = domain(&lab, "1", "powenetics");
    assert!(
        (number(&row, "power_w") - 73.0).abs() < 1e-6 && number(&row, "lost_packets") > 0.0,
        "{row:?}"
    );
    assert_mentions(&row["note"], &["packets"]);
}

#[test]
fn a_meter_that_is_bad_from_the_start_is_skipped_and_not_replaced() {
    let junk = |piece: &'static [u8]| {
        Background::serving(move |mut s| stream_on(&mut s, "", piece, Duration::from_millis(1)))
    };
    let (endless, stranger) = (junk(&[b'x'; 1000]), junk(b"SSH-2.0-OpenSSH\n"));
    let relay = |name, address: &str| {
        format!("[[collector]]\nkind = 'powenetics'\nname = '{name}'\ntcp = '{address}'\n")
    };
    let others = "[[collector]]\nkind = 'rapl'\nsimulate = true\n";
    let lab =
        Lab::with(&format!("{FILES}{}{}{others}", relay("a", &endless.1), relay("b", &stranger.1)));
    lab.sweep("--strict").expect(2, &[]).snapshot_about(&["relay"]);
    lab.sweep("--set sweep.energy_domain=a").expect(0, &[]);
    assert_eq!(lab.manifest()["skipped"][0]["name"], "a");
    assert_eq!(lab.run_on("files")["power_w"], "");
    assert!(number(&domain(&lab, "1", "rapl"), "power_w") > 0.0);
}
