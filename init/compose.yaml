# Cards appear under /srv/cards on the host, and under /cards in the second service.
# /srv/cards must lie on a shared mount, as everything does under systemd; docs/container.md
# has the commands for other hosts.
services:
  vold-py:
    build:
      context: ..
      dockerfile: init/Containerfile
    image: vold-py
    privileged: true
    network_mode: none
    # This lets it name, and with `force` end, the host's processes that hold a card.
    pid: host
    restart: unless-stopped
    stop_grace_period: 10m
    volumes:
      - /srv/cards:/mnt:rshared
      - /run/vold-py:/run/vold-py
      - ../etc/fstab:/etc/vold-py/fstab:ro

  reader:
    image: vold-py
    entrypoint: ["sleep", "infinity"]
    stop_signal: SIGKILL
    network_mode: none
    healthcheck:
      disable: true
    depends_on:
      - vold-py
    volumes:
      - /srv/cards:/cards:rslave
