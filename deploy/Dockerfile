# Build it from the folder that deploy/stage-image.sh makes, which has each architecture's files.
FROM scratch
ARG TARGETARCH
ADD root-${TARGETARCH}.tar /
ENV PATH=/usr/bin
USER 65532:65532
VOLUME ["/etc/genset2mqtt", "/var/lib/genset2mqtt"]
EXPOSE 8485
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["genset2mqtt", "health"]
ENTRYPOINT ["genset2mqtt"]
CMD ["run", "--setup", "0.0.0.0:8485"]
