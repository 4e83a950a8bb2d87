# An emulator of SQS.

launch_moto() {
    local venv=$cache/moto-5
    if [[ ! -e $venv/complete ]]; then
        python3 -c 'import ensurepip' 2>/dev/null || install python3 python3-venv ca-certificates
        say "installing moto into $venv"
        python3 -m venv --clear "$venv"
        "$venv/bin/pip" install --quiet --disable-pip-version-check 'moto[server]>=5,<6' >&2
        touch "$venv/complete"
    fi
    launch sqs "$venv/bin/moto_server" -H 127.0.0.1 -p "$(port sqs)"
}

launch_fauxqs() {
    local home=$cache/fauxqs-1
    if [[ ! -e $home/complete ]]; then
        command -v npm >/dev/null || install nodejs npm
        say "installing fauxqs into $home"
        npm install --silent --prefix "$home" --ignore-scripts fauxqs@1 >&2
        touch "$home/complete"
    fi
    # Its own command listens on every interface.
    launch sqs env -C "$home" node --input-type=module --eval "
        import { buildApp } from 'fauxqs';
        await buildApp({ logger: false }).listen({ host: '127.0.0.1', port: $(port sqs) });"
}

start_sqs() {
    case ${STAGE_SQS:-moto} in
        moto | fauxqs) "launch_${STAGE_SQS:-moto}" ;;
        *) say "STAGE_SQS is $STAGE_SQS; set moto or fauxqs"; exit 1 ;;
    esac
    await sqs "$(port sqs)"
}

env_sqs() {
    echo "AWS_ENDPOINT_URL=http://127.0.0.1:$(port sqs)" AWS_REGION=us-east-1 \
        AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=test AWS_SESSION_TOKEN=test \
        AWS_EC2_METADATA_DISABLED=true
}
