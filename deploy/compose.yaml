# Four founders on one machine, to try NOW: docker compose --file deploy/compose.yaml up --build
name: now

x-confined: &confined
  image: now:0.2.0
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *confined
  depends_on:
    setup: {condition: service_completed_successfully}
  # Not on-failure, which starts nothing after a reboot. The image keeps out a node that has left.
  restart: unless-stopped
  environment:
    # IPv4 and IPv6.
    NOW_LISTEN: "[::]:7000"
    NOW_API: "[::]:7001"

services:
  # The operator's part. It changes nothing when it runs again.
  setup:
    <<: *confined
    build: {context: .., dockerfile: deploy/Dockerfile}
    network_mode: none
    # New volumes belong to root, so this alone runs as root, to hand them to the image's user.
    user: "0:0"
    cap_add: [CHOWN, SETUID, SETGID]
    entrypoint:
      - sh
      - -euc
      - |
        chown 10001:10001 /mnt/*
        exec setpriv --reuid 10001 --regid 10001 --clear-groups sh -eu <<'END'
        test -e /mnt/operator/network.toml || now init --dir /mnt/operator \
          --founder n0:7000 --founder n1:7000 --founder n2:7000 --founder n3:7000
        for node in n0 n1 n2 n3; do
          id=$$(now keygen --dir /mnt/$$node)
          now admit "$$id" --dir /mnt/operator --address $$node:7000 --out /mnt/$$node
        done
        END
    volumes:
      - operator:/mnt/operator
      - n0:/mnt/n0
      - n1:/mnt/n1
      - n2:/mnt/n2
      - n3:/mnt/n3

  n0:
    <<: *node
    volumes: ["n0:/var/lib/now"]
    ports: ["127.0.0.1:7001:7001"]
  n1:
    <<: *node
    volumes: ["n1:/var/lib/now"]
  n2:
    <<: *node
    volumes: ["n2:/var/lib/now"]
  n3:
    <<: *node
    volumes: ["n3:/var/lib/now"]

volumes:
  operator:
  n0:
  n1:
  n2:
  n3:
