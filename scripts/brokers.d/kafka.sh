# One Kafka node in KRaft mode. Besides its plain port it has one for TLS, which asks for a client's
# certificate, and one for SASL, where the user `stage` has the password `stage-secret`.

kafka_version=4.2.1

install_kafka() {
    command -v java >/dev/null || install default-jre-headless
    [[ ! -e $1/complete ]] || return 0
    command -v mvn >/dev/null || install maven
    say "installing Kafka into $1"
    mkdir -p "$1"
    local name dependencies=
    for name in kafka_2.13 kafka-tools; do
        dependencies+="<dependency><groupId>org.apache.kafka</groupId>
            <artifactId>$name</artifactId><version>$kafka_version</version></dependency>"
    done
    cat >"$1/pom.xml" <<POM
<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>stage</groupId><artifactId>kafka</artifactId><version>1</version>
  <dependencies>$dependencies</dependencies>
</project>
POM
    mvn -B -q -f "$1/pom.xml" dependency:copy-dependencies -DoutputDirectory=libs \
        -DincludeScope=runtime >&2
    touch "$1/complete"
}

start_kafka() {
    local home=$cache/kafka-$kafka_version
    install_kafka "$home"
    make_certificates
    cat "$dir/server.key" "$dir/server.pem" >"$dir/server-both.pem"
    local listeners=PLAINTEXT://127.0.0.1:$(port kafka),SSL://127.0.0.1:$(port kafka-tls)
    listeners+=,SASL_PLAINTEXT://127.0.0.1:$(port kafka-sasl)
    local sasl=listener.name.sasl_plaintext modules=org.apache.kafka.common.security
    cat >"$dir/kafka.properties" <<CONF
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@127.0.0.1:$(port kafka-controller)
controller.listener.names=CONTROLLER
listeners=$listeners,CONTROLLER://127.0.0.1:$(port kafka-controller)
advertised.listeners=$listeners
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,SSL:SSL,SASL_PLAINTEXT:SASL_PLAINTEXT,CONTROLLER:PLAINTEXT
log.dirs=$dir/kafka-data
auto.create.topics.enable=false
offsets.topic.num.partitions=2
offsets.topic.replication.factor=1
transaction.state.log.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
share.coordinator.state.topic.replication.factor=1
share.coordinator.state.topic.min.isr=1
group.initial.rebalance.delay.ms=0
group.min.session.timeout.ms=1000
group.consumer.heartbeat.interval.ms=500
group.consumer.min.heartbeat.interval.ms=500
broker.session.timeout.ms=4000
broker.heartbeat.interval.ms=500
ssl.client.auth=required
ssl.keystore.type=PEM
ssl.keystore.location=$dir/server-both.pem
ssl.truststore.type=PEM
ssl.truststore.location=$dir/ca.pem
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
$sasl.plain.sasl.jaas.config=$modules.plain.PlainLoginModule required user_stage="stage-secret";
$sasl.scram-sha-256.sasl.jaas.config=$modules.scram.ScramLoginModule required;
$sasl.scram-sha-512.sasl.jaas.config=$modules.scram.ScramLoginModule required;
CONF
    # A test can ask for settings of its own.
    [[ ! -e $dir/kafka.extra ]] || cat "$dir/kafka.extra" >>"$dir/kafka.properties"
    local java=(java -Xmx768m -XX:+UseSerialGC -cp "$home/libs/*")
    if [[ ! -e $dir/kafka-data/meta.properties ]]; then
        "${java[@]}" -XX:TieredStopAtLevel=1 kafka.tools.StorageTool format \
            --config "$dir/kafka.properties" --cluster-id stage-test-cluster-000 \
            --add-scram 'SCRAM-SHA-256=[name=stage,password=stage-secret]' \
            --add-scram 'SCRAM-SHA-512=[name=stage,password=stage-secret]' \
            >>"$dir/kafka.log" 2>&1 || { tail -n 30 "$dir/kafka.log" >&2; exit 1; }
    fi
    launch kafka "${java[@]}" kafka.Kafka "$dir/kafka.properties"
    local name
    for name in kafka-tls kafka-sasl kafka; do await kafka "$(port $name)"; done
}

env_kafka() { echo "STAGE_KAFKA_BROKERS=127.0.0.1:$(port kafka)"; }
