fn main() -> std::process::ExitCode {
    replistore::main()
}
