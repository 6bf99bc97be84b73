//! Writes, publishes, reads and deletes a file, as a job would.
//!
//! ```sh
//! cargo run -p reckonfs-client --example tour -- 127.0.0.1:7400 [TOKEN_FILE CA_FILE]
//! ```

use std::{env, error::Error, fs, io::SeekFrom, process};

use futures::TryStreamExt;
use reckonfs_client::{Client, ErrorKind};
use tokio::io::{AsyncReadExt, AsyncSeekExt, AsyncWriteExt};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let builder = match &arguments[..] {
        [] => Client::builder("127.0.0.1:7400"),
        [meta] => Client::builder(meta),
        [meta, token, ca] => Client::builder(meta)
            .token(fs::read_to_string(token)?)
            .ca(fs::read(ca)?),
        _ => return Err("usage: tour [META [TOKEN_FILE CA_FILE]]".into()),
    };
    let client = builder.connect().await?;
    let home = format!("/tour-{}", process::id());
    client.mkdir(&home).await?;

    // Work under a name of its own, and publish the result with one atomic rename.
    client.mkdir(format!("{home}/staging")).await?;
    let mut writer = client.create(format!("{home}/staging/part-0")).await?;
    writer.write_all(b"hello, ").await?;
    writer.flush().await?; // From here on, these bytes are durable and visible.
    writer.write_all(b"cluster").await?;
    writer.close().await?;
    let results = format!("{home}/results");
    client.rename(format!("{home}/staging"), &results).await?;

    let mut entries = client.list(&results);
    while let Some(entry) = entries.try_next().await? {
        println!("{} has {} bytes", entry.name(), entry.length());
    }

    let mut reader = client.open(format!("{results}/part-0")).await?;
    reader.seek(SeekFrom::Start(7)).await?;
    let mut tail = String::new();
    reader.read_to_string(&mut tail).await?;
    println!("it ends with {tail:?}");

    client.remove_all(&home).await?;
    match client.stat(&results).await {
        Err(error) if error.kind() == ErrorKind::NotFound => println!("and now it is gone"),
        other => return Err(format!("expected it to be gone: {other:?}").into()),
    }
    Ok(())
}
