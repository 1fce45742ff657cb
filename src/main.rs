//! The `genset2mqtt` command.

fn main() -> std::process::ExitCode {
    genset2mqtt::main()
}
