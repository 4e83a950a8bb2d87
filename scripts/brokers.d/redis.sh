# A Redis server, or with STAGE_REDIS=valkey a Valkey server.

# Sets `server`.
install_redis() {
    case ${STAGE_REDIS:-debian} in
        debian)
            server=redis-server
            ! command -v $server >/dev/null || return 0
            install redis-server
            # Nor should one start at the next boot.
            ! command -v systemctl >/dev/null || as_root systemctl --quiet disable redis-server || :
            ;;
        valkey)
            conda_install valkey-9 valkey-server=9
            server=$cache/valkey-9/bin/valkey-server
            ;;
        *) say "STAGE_REDIS is $STAGE_REDIS; set debian or valkey"; exit 1 ;;
    esac
}

start_redis() {
    local server
    install_redis
    mkdir -p "$dir/redis"
    # A write reaches the file before its reply is sent, so a kill of the process loses none.
    cat >"$dir/redis.conf" <<CONF
bind 127.0.0.1
port $(port redis)
dir "$dir/redis"
save ""
appendonly yes
appendfsync no
auto-aof-rewrite-percentage 0
proto-max-bulk-len 64mb
CONF
    # A test can ask for settings of its own. With `tls-auth-clients` it gets the port `rediss`.
    if grep -qs ^tls-auth-clients "$dir/redis.extra"; then
        make_certificates
        cat >>"$dir/redis.conf" <<CONF
tls-port $(port rediss)
tls-ca-cert-file "$dir/ca.pem"
tls-cert-file "$dir/server.pem"
tls-key-file "$dir/server.key"
CONF
    fi
    [[ ! -e $dir/redis.extra ]] || cat "$dir/redis.extra" >>"$dir/redis.conf"
    launch redis "$server" "$dir/redis.conf"
    await redis "$(port redis)"
}

env_redis() { echo "STAGE_REDIS_URL=redis://127.0.0.1:$(port redis)"; }
