//! The program is a library, since cargo compiles a binary only once all else is done.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    reckon::main()
}
