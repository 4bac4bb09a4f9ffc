# A worker with the example handlers of handlers/transactions. docs/deployment.md has the form for your own project.
FROM node:22-bookworm-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
RUN npm run build
# The example needs zod, which to postroom itself is only a development dependency.
RUN mv node_modules/zod zod && npm prune --omit=dev --ignore-scripts --no-audit --no-fund && mv zod node_modules/zod

FROM node:22-bookworm-slim
WORKDIR /app
COPY --from=build /app/package.json ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY --from=build /app/handlers/transactions handlers
RUN install -d -o node -g node /data
ENV NODE_ENV=production LEDGER_FILE=/data/ledger.jsonl
# The user "node", by number, since Kubernetes cannot check runAsNonRoot against a name.
USER 1000:1000
EXPOSE 9464
HEALTHCHECK --interval=15s --start-period=30s \
  CMD ["node", "-e", "fetch('http://127.0.0.1:9464/healthz').then((r) => process.exit(r.ok ? 0 : 1))"]
# No shell and no npm in between, so that SIGTERM reaches Node.
ENTRYPOINT ["node", "dist/cli/main.js"]
CMD ["worker", "--port", "9464", "--grace", "30s"]
