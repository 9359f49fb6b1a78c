# From the top of the repository: docker build --file deploy/Dockerfile --tag now:0.2.0 .
FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml README.md now_over_pytest.py ./
COPY now now
COPY over over
COPY transport transport
RUN python3 -m venv /opt/now && /opt/now/bin/pip install --no-cache-dir .

FROM python:3.13-slim
COPY --from=build /opt/now /opt/now
RUN install -d -o 10001 -g 10001 -m 700 /var/lib/now
# A restart policy that outlasts a reboot also restarts a node that has left, which must stay out.
ENV PATH=/opt/now/bin:$PATH NOW_DIR=/var/lib/now NOW_STAY_OUT=true
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME /var/lib/now
EXPOSE 7000
HEALTHCHECK --interval=30s --timeout=15s --start-period=60s CMD ["now", "status", "--wait", "5"]
ENTRYPOINT ["now"]
CMD ["run"]
