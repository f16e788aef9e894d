fn main() {
    // The migrations are embedded, and a new file among them is otherwise not seen as a change.
    println!("cargo:rerun-if-changed=migrations");
}
