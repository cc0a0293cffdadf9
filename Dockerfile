FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY app app
COPY workers workers
COPY migrations migrations
COPY outlay outlay
COPY outlay_command outlay_command
RUN python -m venv /opt/outlay && /opt/outlay/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home outlay && install -d -o outlay /data /cache
COPY --from=build /opt/outlay /opt/outlay
# The package folder is read-only to this user, so Numba needs somewhere else for compiled kernels.
ENV PATH=/opt/outlay/bin:$PATH OUTLAY_DATA=/data NUMBA_CACHE_DIR=/cache
USER 10001
WORKDIR /home/outlay
# For the processor of the machine that builds. On another kind, a worker compiles again in the background.
RUN outlay warm-up
EXPOSE 8000
ENTRYPOINT ["outlay"]
CMD ["serve", "--host", "0.0.0.0"]
