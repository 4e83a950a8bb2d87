# A NATS server with JetStream.

start_nats() {
    local PATH=$PATH:/usr/sbin
    if ! command -v nats-server >/dev/null; then
        install nats-server
        # No system-wide service should start at the next boot.
        ! command -v systemctl >/dev/null || as_root systemctl --quiet disable nats-server || :
    fi
    cat >"$dir/nats.conf" <<CONF
listen: "127.0.0.1:$(port nats)"
jetstream { store_dir: "$dir/nats-data" }
CONF
    # A test can ask for settings of its own. For TLS they name the certificates in `$dir`.
    [[ ! -e $dir/nats.extra ]] || cat "$dir/nats.extra" >>"$dir/nats.conf"
    ! grep -q cert_file "$dir/nats.conf" || make_certificates
    launch nats env -C "$dir" nats-server --config nats.conf
    await nats "$(port nats)"
}

env_nats() { echo "STAGE_NATS_URL=nats://127.0.0.1:$(port nats)"; }
