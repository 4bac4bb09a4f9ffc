"""A plain BullMQ producer or worker. Usage: python-peer.py produce|consume URL QUEUE"""

import asyncio
import json
import sys

from bullmq import FlowProducer, Queue, Worker

role, url, name = sys.argv[1:]
options = {"connection": url}


async def produce():
    queue = Queue(name, options)
    await queue.add("Plain", {"text": "żółć", "id": 9007199254740993})
    await queue.add("Strict", {}, {"attempts": 1, "removeOnFail": True, "jobId": "py-1"})
    await queue.add("Late", {}, {"delay": 20, "priority": 2})
    await queue.upsertJobScheduler("tick", {"every": 50, "limit": 3}, "Tick", {"n": 1})
    flows = FlowProducer(options)
    child = {"name": "Child", "queueName": name, "data": {}}
    await flows.add({"name": "Parent", "queueName": name, "data": {}, "children": [child]})
    await flows.close()
    await queue.close()


async def consume():
    jobs = asyncio.Queue()

    async def process(job, token):
        await jobs.put([job.name, job.data])

    worker = Worker(name, process, options)
    print(json.dumps([await jobs.get(), await jobs.get()]))
    await worker.close()


asyncio.run(produce() if role == "produce" else consume())
