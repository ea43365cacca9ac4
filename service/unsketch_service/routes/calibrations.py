"""Sending a calibration once, to name it in any number of jobs."""

from fastapi import APIRouter, HTTPException, Request, Response

from unsketch.spec import CalibrationInfo, CalibrationList
from unsketch_service.api import openapi
from unsketch_service.api.context import Caller, Service
from unsketch_service.web import forwarding, refusals
from unsketch_service.web.problems import NO_SUCH_CALIBRATION, documented

router = APIRouter(
    prefix="/v1/calibrations", tags=["calibrations"], responses=documented(401, 403, 422, 503)
)


@router.post(
    "",
    status_code=201,
    responses={
        200: {"model": CalibrationInfo, "description": "It was there already."},
        **documented(400, 408, 413, 415, 429),
    },
    openapi_extra=openapi.calibration_body(),
)
async def add_calibration(
    request: Request, response: Response, context: Service, tenant: Caller
) -> CalibrationInfo:
    """Store a measured mask, a set of patterns, or an order of Walsh patterns."""
    async with context.reception.upload(request, tenant, "calibration") as upload:
        assert upload.calibration
        with refusals.explaining(tenant):
            info, is_new = await context.store.calibrations.add(
                upload.calibration,
                upload.payloads["calibration"],
                tenant.owner,
                context.terms(tenant),
            )
    response.status_code = 201 if is_new else 200
    response.headers["Location"] = forwarding.address(request, f"/v1/calibrations/{info.id}")
    return info


@router.get("")
async def list_calibrations(context: Service, tenant: Caller) -> CalibrationList:
    """The caller's calibrations, newest first."""
    return CalibrationList(calibrations=await context.store.calibrations.describe(tenant.owner))


@router.get("/{id}", responses=documented(404))
async def get_calibration(id: str, context: Service, tenant: Caller) -> CalibrationInfo:
    """Its shape, its size, and when it expires."""
    for info in await context.store.calibrations.describe(tenant.owner, id):
        return info
    raise HTTPException(404, NO_SUCH_CALIBRATION)


@router.delete("/{id}", status_code=204, responses=documented(404))
async def delete_calibration(id: str, context: Service, tenant: Caller) -> None:
    """Remove it. Jobs that were accepted with it still run."""
    if not await context.store.calibrations.delete(tenant.owner, id):
        raise HTTPException(404, NO_SUCH_CALIBRATION)
