# A RabbitMQ node, with a plain port and one for TLS that asks for a client's certificate.

# Sets `server`. The wrappers on PATH insist on the system's user and folders; these do not.
install_rabbitmq() {
    local from=${STAGE_RABBITMQ:-$(conda_tool >/dev/null && echo conda || echo debian)}
    case $from in
        conda)
            conda_install rabbitmq-4.2 rabbitmq-server=4.2
            PATH=$cache/rabbitmq-4.2/bin:$PATH
            server=$cache/rabbitmq-4.2/lib/rabbitmq/sbin/rabbitmq-server
            ;;
        debian)
            server=/usr/lib/rabbitmq/bin/rabbitmq-server
            [[ ! -x $server ]] || return 0
            install rabbitmq-server
            # Nor should one start at the next boot.
            ! command -v systemctl >/dev/null || as_root systemctl --quiet disable rabbitmq-server || :
            ;;
        *) say "STAGE_RABBITMQ is $from; set conda or debian"; exit 1 ;;
    esac
}

start_rabbitmq() {
    local server PATH=$PATH
    install_rabbitmq
    make_certificates
    cat >"$dir/rabbitmq.conf" <<CONF
listeners.tcp.1 = 127.0.0.1:$(port amqp)
listeners.ssl.1 = 127.0.0.1:$(port amqps)
max_message_size = 16777216
ssl_options.cacertfile = $dir/ca.pem
ssl_options.certfile = $dir/server.pem
ssl_options.keyfile = $dir/server.key
ssl_options.verify = verify_peer
ssl_options.fail_if_no_peer_cert = true
CONF
    # A test can ask for settings of its own.
    [[ ! -e $dir/rabbitmq.extra ]] || cat "$dir/rabbitmq.extra" >>"$dir/rabbitmq.conf"
    echo '[].' >"$dir/plugins"
    touch "$dir/rabbitmq-env.conf"
    local epmd=(env ERL_EPMD_ADDRESS=127.0.0.1 "ERL_EPMD_PORT=$(port epmd)")
    runs epmd || { launch epmd "${epmd[@]}" epmd; await epmd "$(port epmd)"; }
    # With RABBITMQ_ALLOW_INPUT the script becomes the broker, so its id is the one to signal.
    launch rabbitmq "${epmd[@]}" "HOME=$dir" RABBITMQ_ALLOW_INPUT=1 \
        RABBITMQ_NODENAME=stage@localhost "RABBITMQ_DIST_PORT=$(port dist)" \
        "RABBITMQ_CONF_ENV_FILE=$dir/rabbitmq-env.conf" "RABBITMQ_CONFIG_FILE=$dir/rabbitmq.conf" \
        "RABBITMQ_ENABLED_PLUGINS_FILE=$dir/plugins" "RABBITMQ_MNESIA_BASE=$dir/data" \
        "RABBITMQ_LOG_BASE=$dir/log" "ERL_CRASH_DUMP=$dir/crash.dump" \
        'RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=-noinput -kernel inet_dist_use_interface {127,0,0,1}' \
        "$server"
    await rabbitmq "$(port amqps)"
    await rabbitmq "$(port amqp)"
}

env_rabbitmq() { echo "STAGE_AMQP_URL=amqp://guest:guest@127.0.0.1:$(port amqp)/%2f"; }
